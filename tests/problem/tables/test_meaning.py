"""Times, dates, ignored columns and other kinds of file: what a table says is used or named."""

import datetime
import gzip
import pickle
import sys
import warnings

import numpy as np
import pytest

import fastserd as fs
from fastserd.problem.records import record_of
from tests import twins
from tests.problem.helpers import CLEAN, EXPECTED, HEADER, ROWS, steps

pytestmark = pytest.mark.filterwarnings("error")

MODEL = fs.Model(fs.MDP(twins.ring(6), 1.0, horizon=10), np.eye(6))
THETA = MODEL.pack(np.arange(6) / 2)


def at_their_times(frame, zero=0):
    """Return the log-likelihood of a table of choices, read off the policy row by row."""
    policy = MODEL.solve(THETA).policy
    rows = zip(frame["step"], frame["state"], frame["action"], strict=True)
    return sum(np.log(policy[t - zero, s, a]) for t, s, a in rows)


def choices(demos):
    """Return the part of the log-likelihood that the choices make up."""
    record = record_of(demos)
    flat = fs.Model(MODEL.mdp, np.ones((6, 1)))
    uniform = record.states.size * np.log(1 / MODEL.mdp.n_actions)
    dynamics = flat.log_likelihood(flat.pack([0.0]), demos) - uniform
    return MODEL.log_likelihood(THETA, demos) - dynamics


@pytest.fixture(scope="module")
def panel():
    demos = MODEL.solve(THETA).sample(0, 8, 10, rng=0)
    episode, step = np.divmod(np.arange(80), 10)
    return {"episode": episode, "step": step, "state": demos.states, "action": demos.actions}


def rows(frame, kept):
    return {name: column[kept] for name, column in frame.items()}


def test_a_panel_that_starts_late(panel):
    late = rows(panel, panel["step"] >= 6)
    stated = fs.Demonstrations.from_frame(late, time_zero=0)
    assert choices(stated) == pytest.approx(at_their_times(late))
    unstated = fs.Demonstrations.from_frame(late)
    with pytest.warns(UserWarning, match="smallest step, 6, is taken as time 0.*time_zero="):
        assert choices(unstated) == pytest.approx(at_their_times(late, 6))
    assert abs(at_their_times(late) - at_their_times(late, 6)) > 1
    from_one = fs.Demonstrations.from_frame(panel | {"step": panel["step"] + 1})
    assert choices(from_one) == pytest.approx(at_their_times(panel))


def test_years_as_dates_with_a_stated_start(panel):
    late = rows(panel, panel["step"] >= 6)
    dated = late | {"step": [f"{2000 + t}-12-31" for t in late["step"]]}
    demos = fs.Demonstrations.from_frame(dated, time_zero=datetime.date(2000, 12, 31))
    assert choices(demos) == pytest.approx(at_their_times(late))


def test_episodes_that_enter_late_or_miss_a_row(panel):
    staggered = rows(panel, panel["step"] >= panel["episode"])
    demos = fs.Demonstrations.from_frame(staggered)
    assert choices(demos) == pytest.approx(at_their_times(staggered))
    assert choices(demos[[7]]) == pytest.approx(at_their_times(rows(panel, [77, 78, 79])))
    holed = rows(panel, np.random.default_rng(0).permutation(80)[:70])
    with pytest.warns(UserWarning, match="cut at such gaps"):
        demos = fs.Demonstrations.from_frame(holed)
    assert choices(demos) == pytest.approx(at_their_times(holed))
    single = holed | {"next_state": [None] * 70}
    demos = fs.Demonstrations.from_frame(single, columns={"episode": None})
    assert choices(demos) == pytest.approx(at_their_times(holed))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_zero": 1}, "row 0: step 0 is before time 0"),
        ({"time_zero": -1}, "at time 10, is beyond the horizon"),
        ({"time_zero": "May"}, "are numbers, and time 0 is 'May'"),
        ({"time_zero": 0, "columns": {"step": None}}, "no column 'step'"),
    ],
)
def test_a_mistaken_time_zero_is_named(panel, options, message):
    with pytest.raises(ValueError, match=message):
        MODEL.log_likelihood(THETA, fs.Demonstrations.from_frame(panel, **options))


@pytest.mark.parametrize(
    "dates",
    [
        "2023-12-30 2023-12-31 2024-01-01 2024-01-02",
        "2023-12-31 2024-01-31 2024-02-29 2024-03-31",
        "2023-11 2023-12 2024-01 2024-02",
        "2023Q3 2023Q4 2024Q1 2024Q2",
        "2024-03-31T00:30Z 2024-03-31T03:30+02:00 2024-03-31T02:30:00.0Z 2024-03-31T03:30Z",
        "25.12.2023 01.01.2024 08.01.2024 15.01.2024",
        "12/30/2023 12/31/2023 1/1/2024 1/2/2024",
        "30/12/2023 31/12/2023 01/01/2024 02/01/2024",
        "9:59:58 9:59:59 10:00:00 10:00:01",
        "30-Dec-23 31-Dec-23 01-Jan-24 02-Jan-24",
    ],
)
def test_dates_order_the_rows(read, dates):
    lines = [row.split(",") for row in ROWS]
    dated = [",".join([e, dates.split()[int(t)], *rest]) for e, t, *rest in lines]
    assert steps(read(HEADER + "".join(dated[i] for i in (3, 1, 0, 4, 2)))) == EXPECTED


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ("01/02/2024 01/03/2024", "line 2: step '01/02/2024' could have the day or the month"),
        ("2024-02-29 2024-02-30", "line 3: step is '2024-02-30', not a date"),
        ("2024-02-29 2024-02-29", "has step 2024-02-29 already"),
    ],
)
def test_ambiguous_or_invalid_dates_are_rejected(read, dates, message):
    with pytest.raises(ValueError, match=message):
        read(HEADER + "".join(f"0,{date},0,0\n" for date in dates.split()))


def test_dates_in_frames_and_a_missing_month():
    pd, pl = pytest.importorskip("pandas"), pytest.importorskip("polars")
    days = [datetime.date(2024, month, 1) for month in (3, 2, 1, 5, 6)]
    index = pd.DatetimeIndex(days)
    columns = {"episode": [0] * 5, "state": [2, 1, 0, 4, 5]}
    forms = index, index.to_period("M"), pd.to_timedelta(index.month, "s")
    for frame in (
        *(pd.DataFrame(columns | {"step": x}) for x in forms),
        pl.DataFrame(columns | {"step": days}),
    ):
        with pytest.warns(UserWarning, match="row 3: step .* follows"):
            demos = fs.Demonstrations.from_frame(frame)
        assert [states.tolist() for states, _ in demos] == [[0, 1, 2], [4, 5]]
        assert record_of(demos).times.tolist() == [0, 1, 4]


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("sample_weight", "to weight the episodes by it"),
        ("N", "to weight the episodes by it"),
        ("Reward", "make them a feature"),
        ("isDone", "only the episode column ends"),
        ("timestamp", "columns={'step': 'NAME'}"),
        ("destination", "columns={'goal': 'NAME'}"),
        ("county", None),
        ("notes", None),
    ],
)
def test_an_ignored_column_that_may_matter_is_named(read, name, advice):
    frame = {"episode": [0, 0], "state": [0, 1], "action": [0, 0], name: [1, 1]}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fs.Demonstrations.from_frame(frame)
        read(f"episode,state,action,{name}\n0,0,0,1\n")
    assert len(caught) == 2 * bool(advice)
    assert all(repr(name) in str(x.message) and advice in str(x.message) for x in caught)


@pytest.mark.parametrize(("separator", "quote"), [(" ", '"'), (",", '"'), ("\t", "")])
def test_r_writes_row_names_without_a_header(read, separator, quote):
    lines = [HEADER, *(f"{i},{row}" for i, row in enumerate(ROWS, 1))]
    cells = [[f"{quote}{x}{quote}" if x else "NA" for x in y.strip().split(",")] for y in lines]
    assert steps(read("".join(separator.join(row) + "\n" for row in cells))) == EXPECTED


def test_a_decimal_comma_is_not_taken_for_row_names(read):
    with pytest.raises(ValueError, match=r"line 2 has 4 cells.*row.names = FALSE"):
        read("episode,state,step\n1,0,0,5\n2,0,1,5\n")


@pytest.mark.parametrize("missing", [(), ("pyarrow",), ("pyarrow", "polars")])
@pytest.mark.parametrize("writer", ["write_parquet", "write_ipc"])
def test_parquet_and_feather(tmp_path, monkeypatch, writer, missing):
    path = tmp_path / "steps"
    getattr(pytest.importorskip("polars").read_csv(CLEAN.encode()), writer)(path)
    for name in missing:
        monkeypatch.setitem(sys.modules, name, None)
    if "polars" in missing:
        with pytest.raises(ValueError, match=r"(Parquet|Feather) file: install Polars or PyArrow"):
            fs.Demonstrations.from_csv(path)
        return
    assert steps(fs.Demonstrations.from_csv(path)) == EXPECTED
    path.write_bytes(path.read_bytes()[:40])
    with pytest.raises(ValueError, match="that cannot be read"):
        fs.Demonstrations.from_csv(path)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (pickle.dumps({"episode": [0], "state": [0]}), "a pickle"),
        (gzip.compress(pickle.dumps([CLEAN], protocol=0), mtime=0), "a pickle"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "an R data file"),
        (b'{"episode": 0, "state": 1}\n{"episode": 0, "state": 2}\n', "JSON"),
    ],
)
def test_other_kinds_of_file_are_named(read, content, kind):
    with pytest.raises(ValueError, match=f"is {kind}.*save it as CSV"):
        read(content)


def test_arrow_tables_and_structured_arrays():
    columns = {"episode": [0, 0], "state": [3, 4], "action": [1, None]}
    table = pytest.importorskip("pyarrow").table(columns)
    assert steps(fs.Demonstrations.from_frame(table)) == [[(3, 1, 4)]]
    array = np.array([(0, 3), (0, 4)], [("episode", int), ("state", int)])
    assert steps(fs.Demonstrations.from_frame(array)) == [[(3, None, 4)]]
