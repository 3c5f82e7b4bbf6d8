"""A table reads the same however it was saved, and a mistake in it is named with its line."""

import csv
import gzip
import pickle
import warnings

import numpy as np
import pytest

import fastserd as fs
from fastserd.files.tables.header import Options, Roles
from fastserd.files.tables.readers import read_csv
from fastserd.files.tables.spreadsheet import write_table
from tests.problem.helpers import CLEAN, EXPECTED, HEADER, ROWS, steps

pytestmark = pytest.mark.filterwarnings("error")

FORMS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.strip(),
    "semicolons": "sep=;\n" + CLEAN.replace(",", ";").replace(";1;", ";1,0;"),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "# " + CLEAN.replace(",", "   "),
    "spaces": CLEAN.replace(",", " , "),
    "quotes": "".join('"' + x.replace(",", '", "') + '"\n' for x in CLEAN.splitlines()),
    "header": "Window, TIME STEP ,State,ACTION\n" + "".join(ROWS),
    "title": "The state of mice, by action\nLab: Köln\n\n".encode("cp1252") + CLEAN.encode(),
    "empty rows": HEADER + "\n,,,\n  \n".join(ROWS) + "\n,,,\n",
    "comments": "```csv\n" + HEADER + "# then, a pause\n".join(ROWS) + "```\n",
    "joined files": ("\ufeff" + HEADER).join(["", *ROWS]),
    "out of order": HEADER + "".join(ROWS[i] for i in (3, 4, 0, 2, 1)),
    "points": CLEAN.replace("\n1,2,", "\n1.0,2.0,"),
    "index column": "".join(f"{i or ''},{x}\n" for i, x in enumerate(CLEAN.splitlines())),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "dropped last cells": CLEAN.replace(",\n", "\n"),
    "NA": CLEAN.replace(",\n", ",NA\n"),
    "loose accent": CLEAN.replace("é", "e\u0301", 1),
    "colours": CLEAN.replace("s10", "\x1b[32ms10\x1b[0m"),
    "full-width digit": CLEAN.replace("1,3,", "１,３,"),
    "NUL": CLEAN.replace("s10", "s10\0"),
}


@pytest.mark.parametrize("form", FORMS)
def test_saved_forms_give_the_clean_result(read, form):
    demos = read(FORMS[form])
    assert steps(demos) == EXPECTED
    assert (demos.state_labels, demos.action_labels) == (("café", "s2", "s10"), ("go", "wait"))


def test_code_pages(read):
    with pytest.warns(UserWarning, match="line 2 is not UTF-8.*'café'.*cp1252"):
        assert steps(read(CLEAN.encode("cp1252"))) == EXPECTED
    for encoding, word in ("cp1251", "кухня"), ("gbk", "厨房"), ("cp932", "表"):
        content = CLEAN.replace("café", word).encode(encoding)
        with pytest.raises(ValueError, match=r"line 2: .*encoding='NAME'"):
            read(content)
        assert word in read(content, encoding=encoding).state_labels


@pytest.mark.parametrize("three", ["3", "3.0", '"3,0"', "3.000000000000000000e+00", " +3"])
def test_whole_numbers_stand_for_themselves(read, three):
    demos = read(f"episode,state,action\n0,{three},1\n0,7\xa0000,None\n0,3,\n")
    assert steps(demos) == [[(3, 1, 7000), (7000, None, 3)]]


@pytest.mark.parametrize(
    "labels", [("001", "010"), ("-1", "-2"), ("1.1", "1.10"), ("3,0", "3,1"), ("none", "null")]
)
def test_what_only_resembles_a_number_or_a_gap_is_a_label(read, labels):
    demos = read("episode;state;action\n" + "".join(f"0;0;{label}\n" for label in labels))
    assert [action for _, action, _ in steps(demos)[0]] == list(labels)


def test_labels_survive_a_spreadsheet_and_our_reader(tmp_path):
    risky = [
        "=1+1",
        "+x",
        "-x",
        "@x",
        "007",
        "7",
        "1-2",
        "1e5",
        "'x",
        "TRUE",
        "NA",
        "SEPT2",
        "#REF!",
    ]
    labels = [*risky, "it's", "a,b", 'say "a"', "two\nlines", "厨房", "marsh"]
    path = tmp_path / "a.csv"
    write_table(
        path, {"episode": [0] * len(labels), "state": labels, "action": np.zeros(len(labels))}
    )
    with open(path, encoding="utf-8-sig", newline="") as file:
        cells = [row["state"] for row in csv.DictReader(file)]
    assert cells == [f"'{x}" if x in risky else x for x in labels]
    assert [state for state, _, _ in steps(fs.Demonstrations.from_csv(path))[0]] == labels


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows below"),
        ("0,1,2\n0,2,1\n", "no header"),
        (b"PK\x03\x04...", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        ("episode,cell,action\n0,1,2\n", "no column 'state' among 'episode', 'cell'"),
        ("trial,state,action\n0,1,2\n", "columns={'episode': 'NAME'}"),
        ("episode,State,STATE\n0,1,2\n", "two columns for state"),
        (CLEAN + "2,1,a,b,c\n", "line 7 has 5 cells"),
        (CLEAN + '2,1,"a,b\n2,2,a,b\n', "line 7: a quote is opened"),
        (CLEAN + '2,1,"a\nb",go\n\n2,2,,go\n', "line 10: the state is missing"),
        (CLEAN + "2,1,NA,go\n", "line 7: the state is missing .NA.; .* write 'NA"),
        (CLEAN + ",1,s2,go\n", "line 7: the episode is missing"),
        (CLEAN + "2,one,s2,go\n", "line 7: step is 'one', not a number"),
        (CLEAN + "2,1,#REF!,go\n", "line 7: #REF! is a spreadsheet's error"),
        (CLEAN + "1,2,s2,go\n", "line 7: this episode has step 2 already, on line 4"),
        ("episode,state,next_state\n0,1,2\n0,3,4\n", r"line 2: next_state is 2, .* 3 \(line 3\)"),
        ("episode,state\n0,1\n1,1\n", "has no step"),
    ],
)
def test_mistakes_are_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("episode,state\n0,1\n0,2\n0,1O\n", "line 4: state '1O' is not a number"),
        ("episode;state\n0;998\n0;999\n0;1.000\n", "line 4: state '1.000' is not a number"),
        (CLEAN + "2,1,s2,Go\n", "line 7: action 'Go' and 'go' differ only in spelling"),
        ("episode,state\n0,1\n0,01\n", "line 3: state '01' and '1' differ only in spelling"),
        ("episode,state,choice\n0,1,1\n0,2,1\n", "no action column.*'choice'"),
    ],
)
def test_likely_mistakes_warn(read, content, message):
    with pytest.warns(UserWarning, match=message):
        read(content)


def test_gaps_cut_trajectories(read):
    with pytest.warns(UserWarning, match="line 4: step 5 follows step 1"):
        demos = read(HEADER + "0,0,0,1\n0,1,1,1\n0,5,7,0\n0,6,8,\n")
    assert steps(demos) == [[(0, 1, 1), (1, 1, None)], [(7, 0, 8)]]


def test_steps_may_be_seconds(read):
    with pytest.warns(UserWarning, match="rise by 0.1"):
        demos = read("episode;step;state\n0;0,3;2\n0;0,1;0\n0;0,2;1\n")
    assert steps(demos) == [[(0, None, 1), (1, None, 2)]]


def test_options(read):
    content = "trial,state,bin,next\n0,TX,1000000000000,5\n0,TX,7,\n"
    columns = {"state": "Bin", "next_state": "next", "action": "trial", "episode": None}
    demos = read(content, columns=columns, labels=True)
    assert steps(demos) == [[("1000000000000", "0", "5")], [("7", "0", None)]]
    with pytest.raises(ValueError, match="no column 'tick'"):
        read(CLEAN, columns={"step": "tick"})
    with pytest.raises(ValueError, match="its keys are"):
        read(CLEAN, columns={"trial": "episode"})
    with pytest.raises(ValueError, match="not an encoding"):
        read(CLEAN, encoding="klingon")
    with pytest.raises(TypeError, match="path must be"):
        fs.Demonstrations.from_csv(0)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_frames(library):
    frames = pytest.importorskip(library)
    columns = {"Episode": [2**60, 2**60, 2**60 + 1], "state": [0.0, 4.0, 2.0]}
    for actions, a in ([1, None, 1], 1), (["up", None, "up"], "up"), ([True, None, True], 1):
        frame = frames.DataFrame(columns | {"action": actions, "next state": [4, 3, None]})
        assert steps(fs.Demonstrations.from_frame(frame)) == [
            [(0, a, 4), (4, None, 3)],
            [(2, a, None)],
        ]
    with pytest.raises(ValueError, match="row 1: the state is missing"):
        fs.Demonstrations.from_frame(frames.DataFrame(columns | {"state": [0, None, 1]}))
    with pytest.raises(TypeError, match="DataFrame"):
        fs.Demonstrations.from_frame(frame["state"])


def test_pandas_index_and_categories():
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame(
        [row.strip().split(",") for row in ROWS], columns=HEADER.strip().split(",")
    )
    frame = frame.astype({"state": "category"}).set_index(["episode", "step"])
    assert steps(fs.Demonstrations.from_frame(frame)) == EXPECTED


@pytest.mark.parametrize("seed", range(3))
def test_shuffled_rows_over_many_batches_match_the_constructor(read, seed):
    rng = np.random.default_rng(seed)
    walks = [
        (rng.integers(50, size=n + 1), [rng.choice([0, 1, None]) for _ in range(n)])
        for n in rng.integers(1, 100, size=40)
    ]
    rows = [
        f"{e},{t},{state},{action}\n"
        for e, (states, actions) in enumerate(walks)
        for t, (state, action) in enumerate(zip(states, [*actions, None], strict=True))
    ]
    demos = pickle.loads(pickle.dumps(read(HEADER + "".join(rng.permutation(rows)))))
    assert steps(demos) == steps(fs.Demonstrations(walks))


def test_random_edits_never_crash(read):
    rng = np.random.default_rng(0)
    outcomes = set()
    for _ in range(400):
        content = bytearray(CLEAN.encode())
        for place in rng.integers(len(content), size=3):
            content[place] = rng.choice(list(b",;\"'\n\r\0\xff .-#19e"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                outcomes.add(read(bytes(content)).n_steps > 0)
            except ValueError as error:
                outcomes.add("refused" if "demos.csv" in str(error) else str(error))
    assert outcomes == {True, "refused"}


@pytest.mark.parametrize(
    ("separator", "cells", "expected"),
    [
        (",", ["1.125", "2"], [1.125, 2]),
        (";", ["1,125", "2"], [1.125, 2]),
        (";", ["1.125", "0.125"], [1.125, 0.125]),
        (";", ["1.125", "0,5", "1.234,5", "1\xa0234,5"], [1125, 0.5, 1234.5, 1234.5]),
        (",", ['"1,125"', '"1,234.5"', '"1,234,567"'], [1125, 1234.5, 1234567]),
        (",", ["25%", "1/4", "−2", "1e-3", "TRUE", "１"], [0.25, 0.25, -2, 0.001, 1, 1]),
        (",", ['"1,125"', "2"], "line 2: x is '1,125', whose mark could be"),
        (";", ["2", "1.125"], "line 3: x is '1.125', whose mark could be"),
        (",", ["(1.5)", "2.5-"], [-1.5, -2.5]),
        (",", ["1", "inf"], "line 3: x is inf"),
        (",", ["1", "1.2.3"], "line 3: x is '1.2.3', not a number"),
        (",", ["1", ""], "line 3: x is empty"),
    ],
)
def test_numbers(tmp_path, separator, cells, expected):
    lines = [f"state{separator}x", *(f"0{separator}{cell}" for cell in cells)]
    (tmp_path / "a.csv").write_text("\n".join(lines), encoding="utf-8")
    table = read_csv(tmp_path / "a.csv", Roles(("state",), keep_others=True), Options())
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            table.numbers(1)
    else:
        assert table.numbers(1).tolist() == expected
