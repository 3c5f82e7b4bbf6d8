"""Tracks in longitude and latitude get cells that are square on the ground."""

import sys

import numpy as np
import pytest

import fastserd as fs
from fastserd.cli import main
from tests.cli.helpers import read, write

pyproj = pytest.importorskip("pyproj")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EARTH = pyproj.Geod(ellps="WGS84")
AZIMUTHS = [90, 90, 90, 0, 0, 0, 270, 180]
CELLS = [0, 1, 2, 3, 7, 11, 15, 14, 10]  # of that walk, on a grid of 4 x 4


def walk(start=(10.0, 60.0)):
    """Return the longitudes and the latitudes of a walk in moves of 100 m."""
    points = [start]
    for azimuth in AZIMUTHS:
        points.append(EARTH.fwd(*points[-1], azimuth, 100)[:2])
    return np.transpose(points)


def table(x="lon", y="lat", start=(10.0, 60.0)):
    return dict(zip(("track", x, y), ([0] * 9, *walk(start)), strict=True))


def cells_of(grid):
    return grid.demos[0][0].tolist()


@pytest.mark.parametrize(
    ("x", "y", "start"),
    [
        ("lon", "lat", (10, 60)),
        ("Longitude", "Latitude", (-70, -55)),
        ("location-long", "location-lat", (179.99, 0)),
        ("decimalLongitude", "decimalLatitude", (-0.001, 78)),
    ],
)
def test_cells_are_square_in_metres(x, y, start):
    grid = fs.grid_from_tracks(table(x, y, start), 100)
    assert (grid.shape, cells_of(grid)) == ((4, 4), CELLS)
    assert grid.cell_of(walk(start).T).tolist() == CELLS
    for neighbour in 6, 9:
        distance = EARTH.inv(*grid.centres[5], *grid.centres[neighbour])[2]
        assert distance == pytest.approx(100, rel=1e-3)


def test_an_even_random_walk_is_even_on_the_grid():
    metres = np.random.default_rng(0).normal(0, 70, (3000, 2)).cumsum(axis=0)
    lon, lat = pyproj.Proj(proj="aeqd", lon_0=10, lat_0=60)(*metres.T, inverse=True)
    columns = {"episode": None, "x": "fix_lng", "y": "fix_lat"}
    grid = fs.grid_from_tracks({"fix_lat": lat, "fix_lng": lon}, 100, columns=columns)
    shifts = np.abs(grid.demos.next_states - grid.demos.states)
    assert (shifts == 1).sum() / (shifts > 1).sum() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("size", [37.3, 100, 1000 / 7])
def test_the_extent_of_a_grid_gives_that_grid_again(size):
    grid = fs.grid_from_tracks(table(), size)
    part = {name: column[2:5] for name, column in table().items()}
    again = fs.grid_from_tracks(part, size, extent=grid.extent)
    np.testing.assert_array_equal(again.centres, grid.centres)


def test_walls_and_goals_are_in_degrees():
    lon, lat = walk()
    wall = (lon[1], lon[1], lat[4], lat[5])
    goals = {"end": lambda x, y: np.hypot(x - lon[-1], y - lat[-1]) < 1e-4}
    grid = fs.grid_from_tracks(table(), 100, walls=wall, goals=goals)
    assert np.flatnonzero(grid.mdp.allowed.sum(axis=1) == 1).tolist() == [5, 9]
    assert grid.mdp.goals["end"].tolist() == [10]
    with pytest.warns(UserWarning, match="no wall covers a cell; walls are in degrees"):
        fs.grid_from_tracks(table(), 100, walls=(100, 200, 100, 200))


def test_without_pyproj(monkeypatch):
    given = table()
    monkeypatch.setitem(sys.modules, "pyproj", None)
    assert cells_of(fs.grid_from_tracks(given, 100)) == CELLS


def test_one_frame_for_each_track():
    frame = pytest.importorskip("pandas").DataFrame(table())[["lat", "lon"]]
    assert cells_of(fs.grid_from_tracks({"a": frame}, 100)) == CELLS


def test_the_crs_of_a_geodataframe():
    gpd = pytest.importorskip("geopandas")
    points = gpd.points_from_xy(*walk(), crs="EPSG:4258")
    frame = gpd.GeoDataFrame({"id": range(9), "user_id": 7, "geom": points}, geometry="geom")
    without_crs = gpd.GeoDataFrame(table(), geometry=gpd.points_from_xy(*walk()))
    for form in frame.set_index("id"), frame.assign(x=points.x, y=points.y), without_crs:
        assert cells_of(fs.grid_from_tracks(form, 100)) == CELLS

    local = "+proj=aeqd +lon_0=10 +lat_0=60 +x_0=50 +y_0=50 +ellps=GRS80"
    grid = fs.grid_from_tracks(frame.assign(lon=points.x, lat=points.y).to_crs(local), 100)
    assert (cells_of(grid), grid.extent) == (CELLS, (0, 400, 0, 400))
    with pytest.warns(UserWarning, match="x and y differ from its geometry"):
        fs.grid_from_tracks(frame.assign(x=range(9), y=0), 1)
    with pytest.raises(ValueError, match="row 0: the geometry is a Polygon"):
        fs.grid_from_tracks(frame.set_geometry(frame.to_crs(local).buffer(1)), 100)
    with pytest.raises(TypeError, match="all tracks as one GeoDataFrame"):
        fs.grid_from_tracks([frame], 100)
    frame.loc[4, "geom"] = None
    assert [x.tolist() for x, _ in fs.grid_from_tracks(frame, 100).demos] == [CELLS[:4], CELLS[5:]]


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (table(), {"cell_size": 1e300}, "beyond a pole"),
        (table(), {"columns": {"x": "lat", "y": "lon"}}, "x must be the longitude"),
        (table("lat", "lon", (120, 30)), {}, r"row 0: \[30.0, 120.0\] is not a longitude"),
        (table(start=(179.999, 0)), {}, "wrap around.* lon % 360"),
    ],
)
def test_mistakes_are_named(given, options, message):
    with pytest.raises(ValueError, match=message):
        fs.grid_from_tracks(given, **{"cell_size": 100} | options)


def test_longitudes_beyond_180():
    given = table(start=(179.999, 0))
    assert cells_of(fs.grid_from_tracks(given | {"lon": given["lon"] % 360}, 100)) == CELLS


@pytest.mark.parametrize(
    ("given", "size", "message"),
    [
        ([walk().T], 100, "If they are degrees"),
        ({"track": [0, 0], "lon": [5e5, 5e5], "lat": [6e6, 6e6 + 1]}, 1, "lengths on a plane"),
        ({"track": [0, 0], "lon": [0, 0], "lat": [50, 60]}, 5e5, "not all square"),
    ],
)
def test_doubtful_coordinates_get_a_warning(given, size, message):
    with pytest.warns(UserWarning, match=message):
        fs.grid_from_tracks(given, size)


def test_the_command_on_a_file_from_movebank(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lon, lat = walk()
    rows = [(i, f"2024-05-01 0{i}:00:00.000", lon[i], lat[i], "F1") for i in range(9)]
    header = "event-id timestamp location-long location-lat individual-local-identifier"
    write("tracks.csv", header, rows[::-1])
    write("f.csv", "latitude longitude cover", [(lat[4], lon[4], 3)])
    wall = ["--wall", *map(str, (lon[1], lon[1], lat[4], lat[4]))]
    flags = [
        "--cell-size",
        "100",
        "--features",
        "f.csv",
        "--no-memory",
        "--discount",
        "0.5",
        "--out",
        "out",
    ]
    assert main(["fit", "tracks.csv", *flags, *wall]) == 0
    result = fs.load("out/result.zip")
    assert result.demos.states.tolist() == CELLS[:-1]
    assert np.flatnonzero(result.model.mdp.allowed.sum(axis=1) == 1).tolist() == [5]
    (covered,) = (x for x in read("out/states.csv", "state").values() if x["rank"] == "1")
    assert (float(covered["x"]), float(covered["y"])) == pytest.approx((lon[4], lat[4]), abs=1e-5)


def test_a_cell_size_that_can_only_be_degrees_keeps_its_grid():
    given = table()
    with pytest.warns(UserWarning, match="taken as degrees.*give cell_size in metres"):
        grid = fs.grid_from_tracks(given, 1e-3)
    plain = fs.grid_from_tracks([np.column_stack([given["lon"], given["lat"]])], 1e-3)
    assert grid.extent == plain.extent
    assert grid.demos.states.tolist() == plain.demos.states.tolist()
