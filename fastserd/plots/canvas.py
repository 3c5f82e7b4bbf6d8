"""Making and saving a figure."""

from typing import Any

from ..files.atomic import FilePath, atomic_write
from ..files.extras import import_extra


def matplotlib(part: str) -> Any:
    """A module of matplotlib, or an error that names the extra."""
    return import_extra(f"matplotlib.{part}", "plot")


def save(figure: Any, path: FilePath) -> None:
    """Write a PNG, atomically."""
    with atomic_write(path) as file:
        # The default level spends a second on the last tenth of the size.
        figure.savefig(file, format="png", dpi=170, pil_kwargs={"compress_level": 3})
