"""A made-up aerial picture: fields, woods, roads and houses."""

from collections.abc import Callable

import numpy as np
import scipy  # loads a submodule on first use, which keeps `import fastserd` quick

# From a place along it (0 to 1), and an order of derivative, to (y, x).
Road = Callable[..., np.ndarray]

_LEAST_PIXELS = 384
_FOREST_SHARE = 0.42
_CROPS = np.array(
    [
        (0.50, 0.60, 0.35),
        (0.56, 0.64, 0.38),
        (0.45, 0.56, 0.33),
        (0.66, 0.64, 0.42),
        (0.58, 0.55, 0.39),
        (0.53, 0.62, 0.41),
    ]
)
_LEAVES = np.array([0.20, 0.35, 0.21])
_ROOFS = np.array([(0.72, 0.42, 0.34), (0.62, 0.62, 0.64), (0.80, 0.74, 0.66)])
_ROAD = np.array([0.90, 0.89, 0.85])


def paint_landscape(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A square picture (N, N, 3) to be cut into `size` cells a side, and its forest (N, N)."""
    pixels = size * -(-_LEAST_PIXELS // size)
    # The layout is drawn first and does not depend on `pixels`: a seed is one place at any size.
    roads = _roads(rng)
    woods, hills = _relief(rng, pixels), _relief(rng, pixels)
    picture = _fields(rng, hills)
    distance = _distance_from(roads, pixels)
    half_width = max(0.006, 0.5 / max(size, 16))  # a road must fill a cell to be worth following
    _build_houses(picture, roads, half_width, rng)

    crowns = _grain(rng, pixels, 1 / 350)
    woods += 0.06 * crowns - 2.5 * np.exp(-((distance / (half_width + 0.02)) ** 2))
    forest = (woods > np.quantile(woods, 1 - _FOREST_SHARE)) & (distance > half_width)
    sunlight = crowns - np.roll(crowns, max(1, pixels // 400), axis=(0, 1))
    canopy = 1 + 0.2 * sunlight / sunlight.std() + 0.06 * hills
    picture[np.roll(forest, pixels // 250, axis=(0, 1))] *= 0.7  # the shadow at a wood's edge
    picture[forest] = canopy[forest][:, None] * _LEAVES

    paved = np.clip((half_width - distance) * pixels + 0.5, 0, 1)[:, :, None]
    picture += paved * (_ROAD - picture)
    picture *= 1 + 0.012 * _grain(rng, pixels, 1 / 500)[:, :, None]
    return np.clip(picture, 0, 1), forest


def _relief(rng: np.random.Generator, pixels: int) -> np.ndarray:
    """Smooth noise of unit variance, with most of its power in a few waves across the map."""
    chunks = np.arange(48)
    power = np.hypot(chunks[:, None], chunks)
    spectrum = rng.standard_normal(power.shape) * (power > 2) / (power + 3) ** 2.3
    relief = scipy.fft.idctn(spectrum, s=(pixels, pixels), norm="ortho")
    return relief / relief.std()


def _grain(rng: np.random.Generator, pixels: int, width: float) -> np.ndarray:
    """Fine noise of unit variance; `width` is a share of the map's side."""
    grain = scipy.ndimage.gaussian_filter(rng.standard_normal((pixels, pixels)), width * pixels)
    return grain / grain.std()


def _fields(rng: np.random.Generator, hills: np.ndarray) -> np.ndarray:
    """Strips at a random angle, each cut into plots of its own length and crop."""
    y, x = np.ogrid[0 : 1 : len(hills) * 1j, 0 : 1 : len(hills) * 1j]  # type: ignore[misc]
    angle = rng.uniform(0, np.pi)
    across = 11 * (x * np.cos(angle) + y * np.sin(angle) + 2) + 0.05 * hills
    strip = across.astype(int)
    along = (y * np.cos(angle) - x * np.sin(angle) + 2) * rng.uniform(5, 11, 64)[strip]
    picture = _CROPS[rng.integers(len(_CROPS), size=(64, 64))][strip, along.astype(int)]
    hedge = (across % 1 < 0.035) | (along % 1 < 0.025)
    return picture * (1 + 0.025 * hills - 0.14 * hedge)[:, :, None]


def _roads(rng: np.random.Generator) -> list[Road]:
    """Two roads that cross the unit square, and two lanes from them to its edge."""

    def winding(start: np.ndarray, end: np.ndarray) -> Road:
        knots = np.linspace(start, end, 5)
        knots[1:-1] += rng.normal(0, 0.05 * np.linalg.norm(end - start), (3, 2))
        return scipy.interpolate.CubicSpline(np.linspace(0, 1, 5), knots, bc_type="natural")

    roads = []
    for axes in ([0, 1], [1, 0]):
        ends = np.column_stack([(-0.02, 1.02), rng.uniform(0.2, 0.8, 2)])
        main = winding(*ends[:, axes])
        fork = main(rng.choice([0.2, 0.8]))
        along, across = fork[axes]
        edge = np.array([along + rng.normal(0, 0.1), 1.02 if across < 0.5 else -0.02])
        roads += [main, winding(fork, edge[axes])]
    return roads


def _distance_from(roads: list[Road], pixels: int) -> np.ndarray:
    points = np.concatenate([road(np.linspace(0, 1, 4 * pixels)) for road in roads])
    inside = points[((points >= 0) & (points < 1)).all(axis=1)]
    off_road = np.ones((pixels, pixels), bool)
    off_road[tuple((inside * pixels).astype(int).T)] = False
    return scipy.ndimage.distance_transform_edt(off_road) / pixels


def _build_houses(
    picture: np.ndarray, roads: list[Road], half_width: float, rng: np.random.Generator
) -> None:
    pixels = len(picture)
    for road in roads:
        for place in rng.normal(rng.uniform(0.3, 0.7), 0.08, 9):
            dy, dx = road(place, 1) / np.linalg.norm(road(place, 1))
            centre = road(place) + rng.choice([-1, 1]) * (half_width + 0.011) * np.array([dx, -dy])
            extent, roof = rng.uniform(0.004, 0.008, 2), rng.choice(_ROOFS)
            for shift, colour in (0.002, 0.8 * _LEAVES), (0, roof):
                corners = np.array([centre - extent, centre + extent]) + shift
                (top, left), (bottom, right) = (np.clip(corners, 0, 1) * pixels).astype(int)
                picture[top:bottom, left:right] = colour
