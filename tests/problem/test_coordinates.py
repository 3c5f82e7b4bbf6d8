"""Coordinate systems and the local projection, with pyproj and without it."""

import sys

import numpy as np
import pytest

from fastserd.problem.coordinates import LocalProjection, is_geographic, metres_per_unit

pyproj = pytest.importorskip("pyproj")


@pytest.fixture(params=["with pyproj", "without pyproj"])
def _either_way(request, monkeypatch):
    if request.param == "without pyproj":
        monkeypatch.setitem(sys.modules, "pyproj", None)


def _forms(code):
    crs = pyproj.CRS(code)
    return [code, f"epsg:{code}", crs, crs.to_wkt(), crs.to_json(), crs.to_json_dict()]


GEOGRAPHIC = [*_forms(4326), *_forms(4258), "WGS84", "OGC:CRS84", "CRS84", "+proj=longlat"]
PROJECTED = [*_forms(32610), *_forms(3857), "+proj=utm +zone=10 +datum=WGS84", None, ""]


@pytest.mark.usefixtures("_either_way")
@pytest.mark.filterwarnings("error")
def test_degrees_are_recognised_in_every_form():
    assert all(is_geographic(crs) for crs in GEOGRAPHIC)
    assert not any(is_geographic(crs) for crs in PROJECTED)


@pytest.mark.usefixtures("_either_way")
def test_an_unknown_system_is_a_plane_with_a_warning():
    with pytest.warns(UserWarning, match="'my map' is not recognised"):
        assert not is_geographic("my map")


def test_units():
    assert metres_per_unit("EPSG:2227") == pytest.approx(1200 / 3937)  # the US survey foot
    assert metres_per_unit("EPSG:32610") == metres_per_unit(None) == 1


@pytest.mark.usefixtures("_either_way")
@pytest.mark.parametrize("centre", [(15, 60), (180, -17), (-70, -53), (0, 0)])
def test_a_circle_on_the_ellipsoid_becomes_a_circle(centre):
    azimuths = np.arange(0.0, 360, 30)
    starts = np.tile(np.array(centre, float), (12, 1)).T
    circle = np.column_stack(pyproj.Geod(ellps="WGS84").fwd(*starts, azimuths, [500] * 12)[:2])
    projection = LocalProjection.around(circle)
    metres = projection.to_metres(circle)
    expected = 500 * np.column_stack([np.sin(np.radians(azimuths)), np.cos(np.radians(azimuths))])
    np.testing.assert_allclose(metres, expected, atol=0.1)
    error = (projection.to_degrees(metres) - circle + 180) % 360 - 180
    np.testing.assert_allclose(error, 0, atol=1e-8)
    assert np.isnan(projection.to_metres([[np.nan, 0], circle[0]])).tolist() == [[1, 1], [0, 0]]


def test_metres_are_refused_as_degrees():
    with pytest.raises(ValueError, match=r"\(500000, 10\) is not a longitude"):
        LocalProjection.around([[500000, 10]])
