"""What all figures share: importing Matplotlib, and saving a figure."""

from typing import Any

from ..files.atomic import FilePath, atomic_write
from ..files.extras import import_extra


def matplotlib(part: str) -> Any:
    """Return the module `matplotlib.<part>`, or raise an ImportError that names the extra."""
    return import_extra(f"matplotlib.{part}", "plot")


def save(figure: Any, path: FilePath) -> None:
    """Write `figure` to `path` as a PNG, atomically."""
    with atomic_write(path) as file:
        # The default compression level takes a second longer, to save a tenth of the size.
        figure.savefig(file, format="png", dpi=170, pil_kwargs={"compress_level": 3})
