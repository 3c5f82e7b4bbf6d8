"""The README and docs/: examples run and print what the page shows, and links and paths exist.

A `text` block shows what the code block before it prints. In it, "..." stands for any text. The
examples that need other libraries run in tests/interop.
"""

import graphlib
import importlib.util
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
PAGES_WITH_PEERS = "interop.md", "deep.md"
SLOW_PAGES = "classes.md", "tracks.md", "trip-features.md"
DECIMAL = r"-?\d+\.\d+"


def blocks(page):
    """Return the language and the content of each example or shown output of a page."""
    return re.findall(r"^```(python|sh|text)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def run_example(language, code, namespace):
    """Run Python code in `namespace`, or the `fastserd` commands of a shell block."""
    if language == "python":
        exec(compile(code, "<example>", "exec"), namespace)
        return
    for line in re.findall(r"^fastserd (.*)", code, re.M):
        assert main([os.path.expandvars(word) for word in shlex.split(line)]) == 0, line


def shows(shown, printed):
    """Return whether a page's block shows the printed text.

    Processors round differently. So a decimal may differ by 2 in the last digit shown, and the
    number of iterations and the amount of white space may differ too.
    """

    def normalise(text):
        text = re.sub(r"\d+ iterations", "N iterations", text)
        return " ".join(text.replace("[", "[ ").replace("]", " ]").split())

    pattern = ""
    for i, part in enumerate(re.split(rf"({DECIMAL}| ?\.\.\. ?)", normalise(shown))):
        if i % 2 == 0:
            pattern += re.escape(part)
        elif "..." in part:
            pattern += ".*?"
        else:
            pattern += f"({_near(part)})"
    return re.fullmatch(pattern, normalise(printed)) is not None


def _near(decimal):
    """Return a pattern for the numbers within 2 of a decimal's last digit."""
    digits = len(decimal.split(".")[1])
    candidates = (f"{float(decimal) + k * 10**-digits:.{digits}f}" for k in range(-2, 3))
    return "|".join(map(re.escape, candidates))


def test_shown_output_may_differ_only_by_rounding():
    assert shows("weight 1.25 after 7 iterations\n...\n", "weight  1.26 after 8 iterations\nmore")
    assert not shows("weight 1.25", "weight 1.29")
    assert not shows("weight 1.25", "weight -1.25")
    assert not shows("weight 1.25", "error 1.25")
    assert not shows("weight 1.25", "weight 1.25\nmore")
    assert not shows("", "weight 1.25")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if blocks(page) and page.name not in PAGES_WITH_PEERS
    ],
    ids=lambda page: page.name,
)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    printed = None  # by the block before; None if that was no example, or was skipped
    for language, content in blocks(page):
        if language == "text":
            assert printed is None or shows(content, printed), f"the example printed:\n{printed}"
            printed = None
        elif "FASTSERD_DATA" in content and not os.environ.get("FASTSERD_DATA"):
            printed = None
        elif "import osmnx" in content and not importlib.util.find_spec("osmnx"):
            printed = None  # .ci/run runs this page again with OSMnx
        else:
            run_example(language, content, namespace)
            printed = capsys.readouterr().out


def test_the_readme_shows_its_output_in_full_and_lists_every_page():
    (first, _), (second, shown) = blocks(ROOT / "README.md")
    assert (first, second) == ("python", "text")
    assert "..." not in shown
    listed = re.findall(r"\]\(docs/([\w-]+\.md)\) \|", (ROOT / "README.md").read_text("utf-8"))
    assert set(listed) == {page.name for page in PAGES[1:]}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_tests_and_benchmarks_that_a_page_names_exist(page):
    text = page.read_text("utf-8")
    for path in re.findall(r"\b(?:tests|bench)/[\w/]+\.(?:py|json)", text):
        assert (ROOT / path).exists(), path
    for module in re.findall(r"python -m (bench[\w.]*\w)", text):
        path = ROOT / module.replace(".", "/")
        assert path.is_dir() or path.with_suffix(".py").exists(), module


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
    """Return, for each module of the package, the modules of the package that it imports."""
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


def test_imports_have_no_cycle():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) > 100
