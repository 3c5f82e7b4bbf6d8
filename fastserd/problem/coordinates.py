"""Coordinate systems: whether one is in degrees, and a local projection of degrees to metres.

pyproj, from the `geo` extra, reads coordinate systems and projects. Without it, only the usual
names of systems are recognised, and the projection is a formula for a small region.
"""

import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

# The ellipsoid of WGS 84: the radius of the equator in metres, and the eccentricity.
_RADIUS, _ECCENTRICITY = 6378137.0, 0.0818191908426215
_GEOGRAPHIC_NAME = re.compile(
    r"(\+init=)?(epsg:+)?(4326|4258|4269|4283|4979)|(.*:)?crs:?84|wgs ?84"
    r"|.*\+proj=(longlat|latlong)\b.*|geog(cs|crs)\[.*"
)
# Web Mercator, the UTM zones of WGS 84, and definitions that say that they are projected.
_PROJECTED_NAME = re.compile(
    r"(\+init=)?(epsg:+)?(3857|32[67]\d\d)|.*\+proj=.*|proj(cs|crs)\[.*|.*projectedcrs.*"
)


def _pyproj() -> ModuleType | None:
    """Return pyproj, or None if it is not installed."""
    try:
        import pyproj
    except ImportError:
        return None
    return pyproj


def read_crs(crs: Any) -> Any:
    """Return `crs` as a `pyproj.CRS`, or None if pyproj is missing or cannot read it."""
    pyproj = _pyproj()
    if pyproj is None or crs is None:
        return None
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        return None


def is_geographic(crs: Any) -> bool:
    """Return whether the coordinates of `crs` are longitude and latitude.

    `crs` is anything that pyproj takes, such as "EPSG:4326", WKT or PROJJSON. None stands for plain
    x and y. A system that cannot be read is taken as plain x and y too, with a warning.
    """
    if crs is None or (isinstance(crs, str) and not crs.strip()):
        return False
    system = read_crs(crs)
    if system is not None:
        return bool(system.is_geographic)
    text = " ".join(str(crs).lower().split())
    if _GEOGRAPHIC_NAME.fullmatch(text):
        return True
    if _PROJECTED_NAME.fullmatch(text):
        return False
    if "geographiccrs" in text:  # PROJJSON; that of a projected system has matched above
        return True
    remedy = (
        'give a crs that pyproj knows, such as "EPSG:4326"'
        if _pyproj()
        else "run python -m pip install pyproj, which is in fastserd's 'geo' extra"
    )
    warnings.warn(
        f"the crs {str(crs)[:60]!r} is not recognised, so x and y are taken as lengths on a plane; "
        f"if they are degrees, {remedy}",
        stacklevel=2,
    )
    return False


def metres_per_unit(crs: Any) -> float:
    """Return the length of a projected system's unit, such as a foot, or 1 if it is unknown."""
    system = read_crs(crs)
    if system is None or not system.is_projected:
        return 1.0
    return float(system.axis_info[0].unit_conversion_factor)


@dataclass(frozen=True)
class LocalProjection:
    """A conformal map of longitude and latitude to metres east and north of a centre.

    It is the stereographic projection of WGS 84. Angles are true everywhere, and lengths are true
    to 0.01% within 120 km of the centre. Without pyproj it is Mercator's projection, scaled to be
    true at the centre. Angles are still true, and at 60° lengths are off by 0.03% for each km north
    or south of the centre.

    Examples
    --------
    >>> projection = LocalProjection.around([[179.999, -60.0], [-179.999, -60.0]])
    >>> projection.to_metres([[-179.999, -60.0]])[:, 0].round(1).tolist()
    [55.8]
    """

    longitude: float
    latitude: float

    @classmethod
    def around(cls, degrees: ArrayLike) -> "LocalProjection":
        """Return the projection centred on points (n, 2) of longitude and latitude, without NaN."""
        points = np.asarray(degrees, float).reshape(-1, 2)
        points = points[~np.isnan(points).any(axis=1)]
        if not points.size:
            raise ValueError("there is no longitude and latitude to centre a projection on")
        outside = (np.abs(points) > (360, 90)).any(axis=1)
        if outside.any():
            x, y = points[outside][0]
            raise ValueError(
                f"({x:g}, {y:g}) is not a longitude and a latitude in degrees; check the crs, and "
                "that x is the longitude"
            )
        # A mean of directions is not misled by the jump from 180° to -180°.
        longitude = np.angle(np.exp(1j * np.radians(points[:, 0])).mean(), deg=True)
        return cls(float(longitude), float(points[:, 1].mean()))

    def to_metres(self, degrees: ArrayLike) -> np.ndarray:
        """Project points (..., 2) of longitude and latitude. NaN stays NaN."""
        return self._convert(degrees, inverse=False)

    def to_degrees(self, metres: ArrayLike) -> np.ndarray:
        """Return the longitude, from -180 to 180, and the latitude of points (..., 2)."""
        return self._convert(metres, inverse=True)

    def _convert(self, given: ArrayLike, inverse: bool) -> np.ndarray:
        points = np.asarray(given, float)
        known = ~np.isnan(points).any(axis=-1)
        x, y = points[known].T
        converted = np.full(points.shape, np.nan)
        if self._stereographic is not None:
            # Given lists, pyproj does not try to read an array of one point as a scalar.
            pair = (x.tolist(), y.tolist()) if x.size == 1 else (x, y)
            converted[known] = np.column_stack(self._stereographic(*pair, inverse=inverse))
        else:
            convert = self._from_mercator if inverse else self._to_mercator
            converted[known] = np.column_stack(convert(x, y))
        return converted

    @cached_property
    def _stereographic(self) -> Any:
        """pyproj's projection, or None without pyproj."""
        pyproj = _pyproj()
        if pyproj is None:
            return None
        return pyproj.Proj(proj="stere", lon_0=self.longitude, lat_0=self.latitude, ellps="WGS84")

    @property
    def _parallel_radius(self) -> float:
        """The radius in metres of the circle of latitude through the centre."""
        latitude = np.radians(self.latitude)
        return _RADIUS * np.cos(latitude) / np.sqrt(1 - (_ECCENTRICITY * np.sin(latitude)) ** 2)

    def _to_mercator(self, longitude: np.ndarray, latitude: np.ndarray) -> tuple[Any, Any]:
        east = np.radians(_wrapped(longitude - self.longitude))
        north = _isometric(np.radians(latitude)) - _isometric(np.radians(self.latitude))
        return self._parallel_radius * east, self._parallel_radius * north

    def _from_mercator(self, x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
        isometric = y / self._parallel_radius + _isometric(np.radians(self.latitude))
        latitude = np.zeros_like(isometric)
        for _ in range(8):  # each fixed-point iteration gains two digits
            flattening = _ECCENTRICITY * np.arctanh(_ECCENTRICITY * np.sin(latitude))
            latitude = np.arctan(np.sinh(isometric + flattening))
        longitude = self.longitude + np.degrees(x / self._parallel_radius)
        return _wrapped(longitude), np.degrees(latitude)


@dataclass(frozen=True)
class Plane:
    """Converts coordinates of any system to a plane on which angles are true near some points.

    Coordinates that already have true angles are only scaled, so straight lines stay straight.
    """

    in_metres: bool = False  # False if the unit is unknown
    from_degrees: bool = False  # whether the coordinates are longitude and latitude
    scale: float = 1.0  # the factor that is applied first
    to_degrees: Any = None  # pyproj's Transformer, for a projection that distorts angles
    projection: LocalProjection | None = None  # which is applied last

    @classmethod
    def of(cls, crs: Any, points: np.ndarray) -> "Plane":
        """Return the plane for points (n, 2) in the system `crs`, which may be None."""
        system = read_crs(crs)
        if is_geographic(crs):
            scale = 1.0 if system is None else _degrees_per_unit(system)
            try:
                return cls(True, True, scale, projection=LocalProjection.around(points * scale))
            except ValueError as error:
                warnings.warn(f"{error}. x and y are taken as lengths on a plane", stacklevel=2)
                return cls()
        if system is None or not system.is_projected:
            return cls()
        return cls._of_projected(system, np.median(points, axis=0))

    @classmethod
    def _of_projected(cls, system: Any, centre: np.ndarray) -> "Plane":
        """Measure how the system distorts a small square at `centre`, and undo that."""
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        as_given = cls(True, scale=metres_per_unit(system))
        # The system's own datum needs no shift, and so no grid file.
        own = system.geodetic_crs
        target = own if _degrees_per_unit(own) == 1 else "EPSG:4326"
        try:
            to_degrees = Transformer.from_crs(system, target, always_xy=True)
        except ProjError:
            return as_given
        corners = centre + np.array([[0, 0], [1, 0], [0, 1]])
        degrees = np.column_stack(to_degrees.transform(*corners.T))
        if not np.isfinite(degrees).all():  # the points lie outside the projection's domain
            return as_given
        projection = LocalProjection.around(degrees)
        origin, along_x, along_y = projection.to_metres(degrees) @ [1, 1j]
        along_x, along_y = along_x - origin, along_y - origin
        if abs(along_y - 1j * along_x) < 1e-4 * abs(along_x):  # it is still a square
            return cls(True, scale=float(abs(along_x)))
        return cls(True, to_degrees=to_degrees, projection=projection)

    def convert(self, points: np.ndarray) -> np.ndarray:
        """Return points (n, 2) on the plane."""
        points = points * self.scale
        if self.to_degrees is not None:
            points = np.column_stack(self.to_degrees.transform(*points.T.tolist()))
        return points if self.projection is None else self.projection.to_metres(points)


def _degrees_per_unit(system: Any) -> float:
    """Return the angular unit of a geographic `pyproj.CRS` in degrees. A few systems use grads."""
    return round(float(np.degrees(system.axis_info[0].unit_conversion_factor)), 12)


def _isometric(latitude: Any) -> Any:
    """Return the isometric latitude, which is Mercator's y, of a latitude in radians."""
    flattening = _ECCENTRICITY * np.arctanh(_ECCENTRICITY * np.sin(latitude))
    return np.arcsinh(np.tan(latitude)) - flattening


def _wrapped(degrees: np.ndarray) -> np.ndarray:
    return (degrees + 180) % 360 - 180
