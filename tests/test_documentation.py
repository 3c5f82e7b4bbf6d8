"""Every example in the README and docs/ runs. Those that need peers run in tests/interop."""

import graphlib
import os
import re
import shlex
from pathlib import Path

import pytest

import fastserd as fs
import fastserd.interop
from fastserd.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PEERS = "interop.md", "deep.md"


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [x for x in PAGES if blocks(x) and x.name not in PEERS], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for language, code in blocks(page):
        if language == "python":
            if "FASTSERD_DATA" not in code or os.environ.get("FASTSERD_DATA"):
                exec(compile(code, str(page), "exec"), namespace)
            continue
        for line in re.findall(r"^fastserd (.*)", code, re.M):
            if "$FASTSERD_DATA" not in line or os.environ.get("FASTSERD_DATA"):
                assert main([os.path.expandvars(word) for word in shlex.split(line)]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings]


def test_the_reference_names_everything_public():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text("utf-8")))
    names = {*fs.__all__, *fs.terrain.__all__, *fastserd.interop.__all__}
    for kind in filter(lambda x: isinstance(x, type), (getattr(fs, name) for name in fs.__all__)):
        names |= {name for name in vars(kind) if not name.startswith("_")}
    assert names - words == set()


def imports():
    """Each module of the package, and those of the package that it imports."""
    package, found = ROOT / "fastserd", {}
    for path in package.rglob("*.py"):
        parts = path.relative_to(package).with_suffix("").parts
        lines = re.findall(r"^\s*from (\.+)(\w[\w.]*) import", path.read_text("utf-8"), re.M)
        found[parts] = {(*parts[: -len(dots)], *name.split(".")) for dots, name in lines}
    return found


def test_a_folder_imports_only_from_the_rows_above_it():
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.M)
    row_of = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for module, others in imports().items():
        for other in others if module[0] in row_of else ():
            assert row_of[other[0]] <= row_of[module[0]], f"{module} imports {other}"
    assert {module[0] for module in imports()} - set(row_of) == {"__init__", "__main__"}


def test_imports_have_no_circle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 100
