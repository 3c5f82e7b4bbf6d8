"""A column of times that does not order the rows is named, whatever it is called."""

import re
import warnings

import numpy as np
import pytest

import fastserd as fs
from fastserd.files.tables.table import PREVIEW_ROWS

pytestmark = pytest.mark.filterwarnings("error")

ORDER = np.array([3, 9, 0, 6, 1, 8, 4, 7, 2, 5])
TIMES = {
    "dates": [f"2024-03-{10 + i} 08:00:00+01:00" for i in ORDER],
    "datetime64": np.datetime64("2024-03-10T08:00") + ORDER,
    "months in words": [f"Mar {10 + i} 2024" for i in ORDER],
    "times of day": [f"9:{10 + i}:00" for i in ORDER],
    "Unix milliseconds": 1_700_000_000_000 + 1000 * ORDER,
    "seconds": ORDER / 25,
    "a counter": ORDER,
}
ADVICE = re.escape("columns={'step': 'tracked_at'}")


def as_csv(frame):
    return "\n".join(",".join(map(str, row)) for row in [frame, *zip(*frame.values(), strict=True)])


@pytest.mark.parametrize("kind", TIMES)
def test_shuffled_rows(read, kind):
    track = {"track": [0] * 10, "x": ORDER, "y": [0] * 10, "tracked_at": TIMES[kind]}
    steps = {"episode": [0] * 10, "state": ORDER, "action": [0] * 10, "tracked_at": TIMES[kind]}
    warnings.filterwarnings("ignore", ".*(mostly rise by|jumps from)")
    for load in (
        lambda **options: fs.grid_from_tracks(track, 1, **options).demos,
        lambda **options: fs.Demonstrations.from_frame(steps, **options),
        lambda **options: read(as_csv(steps), **options),
    ):
        with pytest.warns(UserWarning, match=f"not in its order.*{ADVICE}|jumps from") as caught:
            load()
        assert "column 'tracked_at' seems to hold times" in str(caught[0].message)
        assert load(columns={"step": "tracked_at"}).states[:9].tolist() == list(range(9))
        assert load(columns={"step": None}).states[0] == 3


@pytest.mark.parametrize(
    "times",
    [
        ["", "01/02/2024", "01/03/2024", "01/04/2024", "01/05/2024"],
        [f"Mon Jan 8 10:0{i}:00 EST 2024" for i in range(5)],
        [1.7e9, 1.7e9 + 7, 1.7e9 + 9, 1.7e9 + 500, 1.7e9 + 600],
        [0, 10, 20, 30, 500],
    ],
)
def test_rows_in_order_may_have_gaps(times):
    frame = {"episode": [0] * 5, "state": range(5), "action": [0] * 5, "tracked_at": times}
    with pytest.warns(UserWarning, match=f"gaps in time are not seen.*{ADVICE}"):
        fs.Demonstrations.from_frame(frame)


def test_uneven_times_show_by_untangling_a_track():
    frame = {"track": [0] * 10, "x": ORDER, "y": [0] * 10, "tracked_at": 1.7**ORDER}
    with pytest.warns(UserWarning, match=ADVICE):
        fs.grid_from_tracks(frame, 3)


def test_a_date_beside_a_time_of_day():
    frame = {"track": [0] * 3, "x": range(3), "y": [0] * 3, "time": ["23:00", "00:00", "01:00"]}
    frame["on"] = ["2024-01-31", "2024-02-01", "2024-02-01"]
    with pytest.warns(UserWarning, match="'on' holds times|gaps") as caught:
        fs.grid_from_tracks(frame, 1)
    assert "Its order is not that of 'time'" in str(caught[0].message)


def test_a_table_that_is_longer_than_its_preview(read):
    rows = np.random.default_rng(0).permutation(PREVIEW_ROWS + 700)
    frame = {"episode": rows // 10, "state": rows % 3, "action": rows % 2, "tracked_at": rows % 10}
    with pytest.warns(UserWarning, match=ADVICE):
        read(as_csv(frame))


def test_other_columns_get_no_warning():
    rng = np.random.default_rng(0)
    frame = {"episode": np.arange(60) % 3, "state": range(60), "action": [0] * 60}
    frame |= {"born": ["2020-01-31", "2021-05-01", "2019-01-01"] * 20, "index": range(60)}
    frame |= {"price": rng.random(60), "lane": rng.integers(3, size=60), "note": ["a 1"] * 60}
    assert len(fs.Demonstrations.from_frame(frame | {"scalar": 3, "blank": [None] * 60})) == 3


def test_an_episode_with_a_slower_clock_is_named():
    frame = {"episode": list("aaaabbb"), "step": [0, 1, 2, 3, 0, 4, 8], "state": range(7)}
    with pytest.warns(UserWarning, match=r"episode 'b' \(all 2 steps\).*{'step': None}"):
        assert len(fs.Demonstrations.from_frame(frame)) == 1
    assert len(fs.Demonstrations.from_frame(frame, columns={"step": None, "action": None})) == 2
