"""What is dropped from a track, or invented in it, is named. The remedies in the warnings work."""

import re
import warnings

import numpy as np
import pytest

import fastserd as fs

pytestmark = pytest.mark.filterwarnings("error")


def grid_and_warnings(tracks, cell_size=1, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        grid = fs.grid_from_tracks(tracks, cell_size, **options)
    return grid, "\n".join(str(x.message) for x in caught)


def steps_by_track(grid):
    counts = {}
    for track, (states, _) in zip(grid.tracks.tolist(), grid.demos, strict=True):
        counts[track] = counts.get(track, 0) + states.size - 1
    return counts


def table_of(times):
    """Return tracks that go one cell east from each position to the next, at the given times."""
    x = np.concatenate([np.arange(len(x)) for x in times.values()])
    names = [name for name, x in times.items() for _ in x]
    return {"track": names, "time": np.concatenate(list(times.values())), "x": x, "y": 0 * x}


def minutes(n, interval):
    return np.datetime64("2024-05-01T00:00") + interval * np.arange(n)


def test_a_slower_track_is_named_and_each_remedy_keeps_it():
    slow, fast = minutes(100, 60), minutes(40, 15)
    table = table_of({"slow": slow, "fast": fast})
    grid, text = grid_and_warnings(table)
    assert steps_by_track(grid) == {"fast": 39}
    assert "track 'slow' (all 99 intervals; its usual one is 3600 seconds)" in text
    assert "columns={'step': None}" in text
    assert "give noise=" in text
    assert "'fast'" not in text

    whole = fs.grid_from_tracks(table, 1, columns={"step": None})
    assert steps_by_track(whole) == {"fast": 39, "slow": 99}
    noisy = fs.grid_from_tracks(table, 1, noise=0.5)
    assert steps_by_track(noisy) == {"fast": 39, "slow": 4 * 99}


def test_a_faster_track_is_named():
    table = table_of({"slow": 3600 * np.arange(100), "fast": 900 * np.arange(40)})
    grid, text = grid_and_warnings(table)
    assert steps_by_track(grid) == {"fast": 39, "slow": 99}
    assert "slower than they are: track 'fast' (all 39 intervals; its usual one is 900)" in text


def test_one_interval_of_a_second_does_not_set_the_step():
    grid, text = grid_and_warnings(table_of({"a": np.append(-1, 60 * np.arange(20))}))
    assert steps_by_track(grid) == {"a": 20}
    assert "mostly rise by 60" in text


def test_every_one_of_many_tracks_is_named():
    times = {f"s{i}": [0, 5, 10] for i in range(30)} | {"fast": [*range(99), 200]}
    _, text = grid_and_warnings(table_of(times))
    assert set(re.findall(r"'(s\d+|fast)'", text)) == set(times)
    assert "21 more (41 of 139 intervals" in text


def test_the_fishers(data):
    path = data / "fishers" / "tracks.csv"
    grid, text = grid_and_warnings(path, 200)
    rows = np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")
    rises = {str(x): np.diff(rows["time"][rows["track"] == x]) for x in np.unique(rows["track"])}
    longest = 1.5 * np.median(np.concatenate(list(rises.values())))
    for name, own in rises.items():
        cut = (own > longest).sum()
        amount = f"all {cut:,}" if cut == own.size else f"{cut:,} of {own.size:,}"
        assert f"track {name!r} ({amount} intervals" in text
        assert (name in grid.tracks) == (cut < own.size)
    assert set(grid_and_warnings(path, 200, columns={"step": None})[0].tracks) == set(rises)


LINE = [(0, 0), (1, 0), (2, 0), (3, 0)]
LOST = (np.nan, np.nan)


@pytest.mark.parametrize(
    ("track", "options", "kept", "loss"),
    [
        ([(1, 1)], {}, 0, "1 of 1 positions"),
        ([LOST, LOST], {}, 0, "all 2 positions"),
        ([(0, 1), LOST, (1, 1), LOST, (2, 1)], {}, 0, "all 5 positions"),
        ([(0, 1), LOST, (1, 1), (2, 1)], {}, 1, "1 of 4 positions"),
        ([(0, 1), (3, 1)], {"walls": (1, 2, 1, 2)}, 1, "2 of 3 steps"),
        ([(0, 1), (2, 1)], {"goals": {"east": (3, 4, 0, 1)}}, 0, "all 2 steps"),
        ([(1, 1), (1.2, 1), (1.4, 1)], {"goals": True}, 0, "all 2 steps"),
        ([(0, 1), (1, 1), (1, 1), (1, 1)], {"goals": True}, 1, "2 of 3 steps"),
        ([(0, 1), (1, 1), (0, 1)], {"goals": True}, 1, "1 of 2 steps"),
    ],
)
def test_every_other_loss_is_named(track, options, kept, loss):
    grid, text = grid_and_warnings({"whole": LINE, "part": track}, **options)
    assert steps_by_track(grid) == {"whole": 3} | ({"part": kept} if kept else {})
    assert f"Left out: track 'part' ({loss}). To keep" in text
    assert "'whole'" not in text


def test_a_stray_point_of_deeplabcut(tmp_path):
    rows = [f"{i},{i + 0.5},0.5,0.99" for i in range(10)]
    header = ["scorer,DLC,DLC,DLC", "bodyparts,nose,nose,nose", "coords,x,y,likelihood"]
    path = tmp_path / "mouse.csv"
    rows[5] = "5,50.5,40.5,0.01"
    path.write_text("\n".join(header + rows))
    _, text = grid_and_warnings(path, columns={"episode": None})
    assert "line 9: track 0 jumps from [4.5, 0.5] to [50.5, 40.5], which invents 86 steps" in text
    assert "track 0 (170 of 177 steps)" in text
    rows[5] = "5,,,0.01"
    path.write_text("\n".join(header + rows))
    assert steps_by_track(fs.grid_from_tracks(path, 1, columns={"episode": None})) == {0: 7}


def test_a_stray_point_that_makes_the_grid_too_large():
    with pytest.raises(ValueError, match=r"farthest from the others is \[-9999999.0, 9999999.0\]"):
        fs.grid_from_tracks([[*LINE, (-9999999, 9999999)]], 1)


def test_a_track_that_starts_anew_elsewhere():
    track = [LOST, *LINE, *np.add(LINE, (30, 20))]
    _, text = grid_and_warnings({"a": LINE, "b": track}, neighbours=8)
    assert "tracks['b'][5]: track 'b' jumps from [3, 0] to [30, 20], which invents 27 steps" in text


def test_cells_that_are_much_smaller_than_every_move():
    _, text = grid_and_warnings([LINE], 1 / 8)
    assert "3 intervals between positions become 24 steps" in text


def test_an_ordinary_walk_gets_no_warning():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, 2)).cumsum(axis=0)
    table = {"track": np.arange(400) // 100, "x": points[:, 0], "y": points[:, 1]}
    table |= {"speed": rng.random(400), "born": ["2020-01-31"] * 400, "index": np.arange(400)}
    assert len(fs.grid_from_tracks(table, 1).demos) == 4
