"""A synthetic aerial picture of fields, woods, roads and houses, for `World.generate`."""

import math
from collections.abc import Callable

import numpy as np
import scipy  # loads each submodule on first use, which keeps `import fastserd` fast

# A road is a spline. `road(t)` is the point (y, x) at the position t along it, from 0 to 1, and
# `road(t, 1)` is the derivative there.
Road = Callable[..., np.ndarray]

_MIN_PIXELS = 384
_FOREST_SHARE = 0.42
_CROP_COLOURS = np.array(
    [
        (0.50, 0.60, 0.35),
        (0.56, 0.64, 0.38),
        (0.45, 0.56, 0.33),
        (0.66, 0.64, 0.42),
        (0.58, 0.55, 0.39),
        (0.53, 0.62, 0.41),
    ]
)
_LEAF_COLOUR = np.array([0.20, 0.35, 0.21])
_ROOF_COLOURS = np.array([(0.72, 0.42, 0.34), (0.62, 0.62, 0.64), (0.80, 0.74, 0.66)])
_ROAD_COLOUR = np.array([0.90, 0.89, 0.85])


def paint_landscape(size: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a random square picture, (N, N, 3), and the mask of its forest, (N, N).

    N is a multiple of `size`, the number of cells per side into which the picture will be cut.
    """
    pixels = size * math.ceil(_MIN_PIXELS / size)
    # The random numbers of the layout are drawn first, and their count does not depend on `pixels`.
    # So a seed gives the same landscape at every size.
    roads = _random_roads(rng)
    woods, hills = _smooth_noise(rng, pixels), _smooth_noise(rng, pixels)
    picture = _paint_fields(rng, hills)
    distance = _distance_from(roads, pixels)
    # A road must be as wide as a cell, or the agent gains nothing from following it.
    half_width = max(0.006, 0.5 / max(size, 16))
    _paint_houses(picture, roads, half_width, rng)

    crowns = _fine_noise(rng, pixels, 1 / 350)
    woods += 0.06 * crowns - 2.5 * np.exp(-((distance / (half_width + 0.02)) ** 2))
    forest = (woods > np.quantile(woods, 1 - _FOREST_SHARE)) & (distance > half_width)
    sunlight = crowns - np.roll(crowns, max(1, pixels // 400), axis=(0, 1))
    canopy = 1 + 0.2 * sunlight / sunlight.std() + 0.06 * hills
    picture[np.roll(forest, pixels // 250, axis=(0, 1))] *= 0.7  # the shadow at a wood's edge
    picture[forest] = canopy[forest][:, None] * _LEAF_COLOUR

    paved = np.clip((half_width - distance) * pixels + 0.5, 0, 1)[:, :, None]
    picture += paved * (_ROAD_COLOUR - picture)
    picture *= 1 + 0.012 * _fine_noise(rng, pixels, 1 / 500)[:, :, None]
    return np.clip(picture, 0, 1), forest


def _smooth_noise(rng: np.random.Generator, pixels: int) -> np.ndarray:
    """Return square noise of unit variance, with most of its power at low frequencies."""
    frequencies = np.arange(48)
    radial_frequency = np.hypot(frequencies[:, None], frequencies)
    spectrum = rng.standard_normal(radial_frequency.shape) * (radial_frequency > 2)
    spectrum /= (radial_frequency + 3) ** 2.3
    noise = scipy.fft.idctn(spectrum, s=(pixels, pixels), norm="ortho")
    return noise / noise.std()


def _fine_noise(rng: np.random.Generator, pixels: int, width: float) -> np.ndarray:
    """Return white noise, blurred over `width` times the map's side, with unit variance."""
    noise = scipy.ndimage.gaussian_filter(rng.standard_normal((pixels, pixels)), width * pixels)
    return noise / noise.std()


def _paint_fields(rng: np.random.Generator, hills: np.ndarray) -> np.ndarray:
    """Return a picture of strips at a random angle, each cut into fields with random crops."""
    y, x = np.ogrid[0 : 1 : len(hills) * 1j, 0 : 1 : len(hills) * 1j]  # type: ignore[misc]
    angle = rng.uniform(0, np.pi)
    across = 11 * (x * np.cos(angle) + y * np.sin(angle) + 2) + 0.05 * hills
    strip = across.astype(int)
    along = (y * np.cos(angle) - x * np.sin(angle) + 2) * rng.uniform(5, 11, 64)[strip]
    picture = _CROP_COLOURS[rng.integers(len(_CROP_COLOURS), size=(64, 64))][
        strip, along.astype(int)
    ]
    hedge = (across % 1 < 0.035) | (along % 1 < 0.025)
    return picture * (1 + 0.025 * hills - 0.14 * hedge)[:, :, None]


def _random_roads(rng: np.random.Generator) -> list[Road]:
    """Return two main roads across the unit square, and a side road from each to the edge."""

    def winding_road(start: np.ndarray, end: np.ndarray) -> Road:
        knots = np.linspace(start, end, 5)
        knots[1:-1] += rng.normal(0, 0.05 * np.linalg.norm(end - start), (3, 2))
        return scipy.interpolate.CubicSpline(np.linspace(0, 1, 5), knots, bc_type="natural")

    roads = []
    for axes in ([0, 1], [1, 0]):
        ends = np.column_stack([(-0.02, 1.02), rng.uniform(0.2, 0.8, 2)])
        main = winding_road(*ends[:, axes])
        fork = main(rng.choice([0.2, 0.8]))
        along, across = fork[axes]
        edge = np.array([along + rng.normal(0, 0.1), 1.02 if across < 0.5 else -0.02])
        roads += [main, winding_road(fork, edge[axes])]
    return roads


def _distance_from(roads: list[Road], pixels: int) -> np.ndarray:
    """Return each pixel's distance from the nearest road, as a fraction of the map's side."""
    points = np.concatenate([road(np.linspace(0, 1, 4 * pixels)) for road in roads])
    inside = points[((points >= 0) & (points < 1)).all(axis=1)]
    off_road = np.ones((pixels, pixels), bool)
    off_road[tuple((inside * pixels).astype(int).T)] = False
    return scipy.ndimage.distance_transform_edt(off_road) / pixels


def _paint_houses(
    picture: np.ndarray, roads: list[Road], half_width: float, rng: np.random.Generator
) -> None:
    """Paint a cluster of houses beside each road into `picture`."""
    pixels = len(picture)
    for road in roads:
        for position in rng.normal(rng.uniform(0.3, 0.7), 0.08, 9):
            dy, dx = road(position, 1) / np.linalg.norm(road(position, 1))
            centre = road(position) + rng.choice([-1, 1]) * (half_width + 0.011) * np.array(
                [dx, -dy]
            )
            extent = rng.uniform(0.004, 0.008, 2)
            roof = rng.choice(_ROOF_COLOURS)
            # Paint the shadow first, and then the roof.
            for shift, colour in (0.002, 0.8 * _LEAF_COLOUR), (0, roof):
                corners = np.array([centre - extent, centre + extent]) + shift
                (top, left), (bottom, right) = (np.clip(corners, 0, 1) * pixels).astype(int)
                picture[top:bottom, left:right] = colour
