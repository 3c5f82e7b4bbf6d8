"""A missing optional dependency gives an error that says how to install it."""

import sys

import pytest

from fastserd.files.extras import import_extra


@pytest.mark.parametrize(
    ("module", "extra", "packages"),
    [("PIL.Image", "plot", "matplotlib pillow"), ("distributed", "cluster", "distributed")],
)
def test_the_hint_for_a_missing_extra_needs_no_clone(monkeypatch, module, extra, packages):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {packages}$"):
        import_extra(module, extra)
