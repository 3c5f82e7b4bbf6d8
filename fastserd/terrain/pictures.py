"""Turning a picture into grid cells: the grey value of each, and which of them are forest."""

import os
from typing import Any

import numpy as np
import scipy  # loads each submodule on first use, which keeps `import fastserd` fast

from ..files.images import read_image
from ..problem.checks import as_floats, as_numbers

_LUMA = np.array([0.299, 0.587, 0.114])  # the weights of red, green and blue in a grey value
# Forest is detected on at most this many pixels along the longer side, whatever the grid's size.
_DETECTION_SIZE = 512


def as_picture(source: Any, name: str) -> np.ndarray:
    """Return a file or an array as an RGB picture, (H, W, 3) in [0, 1]. Errors call it `name`."""
    if isinstance(source, str | os.PathLike):
        return read_image(source)
    given = as_numbers(source, name)
    if not given.size or given.ndim < 2 or given.shape[2:] not in ((), (1,), (3,), (4,)):
        raise ValueError(
            f"{name} has shape {given.shape}; it must be (H, W), (H, W, 3) or (H, W, 4)"
        )
    pixels = np.atleast_3d(as_floats(given, name))
    if given.dtype.kind in "iu" and pixels.max() > 1:
        pixels /= 65535 if given.dtype == np.uint16 else 255
    if pixels.min() < 0 or pixels.max() > 1:
        raise ValueError(
            f"{name} runs from {given.min()} to {given.max()}; it must hold floats from 0 to 1, "
            "integers from 0 to 255, or uint16"
        )
    if pixels.shape[2] == 4:  # transparent parts get a white background, as in `read_image`
        return pixels[:, :, :3] * pixels[:, :, 3:] + (1 - pixels[:, :, 3:])
    return np.repeat(pixels, 3 // pixels.shape[2], axis=2)


def scaled_shape(shape: tuple[int, ...], size: int) -> tuple[int, int]:
    """Return the shape that has the same proportions, and `size` cells along its longer side."""
    height, width = (max(1, round(side * size / max(shape[:2]))) for side in shape[:2])
    return height, width


def resample(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Lay a grid of `shape` over `values`, (H, W), and return the area mean in each cell."""
    for cells in shape:  # Each pass resamples the first axis, and then transposes.
        pixels = len(values)
        if cells != pixels:
            edges = np.linspace(0, pixels, cells + 1)
            last = np.minimum(edges.astype(int), pixels - 1)
            integral = np.cumsum(values, axis=0)[last] - (last + 1 - edges)[:, None] * values[last]
            values = np.diff(integral, axis=0) * (cells / pixels)
        values = values.T
    return np.ascontiguousarray(values, dtype=np.float64)


def grey_values(picture: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Return each cell's brightness, scaled from 0 in the darkest cell to 1 in the brightest."""
    grey = resample(picture @ _LUMA, shape)
    span = np.ptp(grey)
    return (grey - grey.min()) / span if span > 1e-9 else np.zeros(shape)


def find_forest(picture: np.ndarray) -> np.ndarray:
    """Return a mask of the forest in `picture`, possibly at a lower resolution.

    Forest is where shadows are dense and the ground is not paved. Mean brightness would not do: a
    field can be as dark as a wood on average, but it has none of the deep shadows.
    """
    blur = scipy.ndimage.gaussian_filter
    size = min(_DETECTION_SIZE, max(picture.shape))
    grey = grey_values(picture, scaled_shape(picture.shape, size))
    side = max(grey.shape)
    shadows = blur(1.0 * (grey < np.quantile(grey, 0.25) + 1e-9), side / 60)
    saturation = blur(resample(np.ptp(picture, axis=2), grey.shape), side / 250)
    paved = (blur(grey, side / 250) > 0.65) & (saturation < 0.1)
    # The ground beside a road counts as open, so that a narrow road fills a cell of a coarse grid.
    return (shadows > 1 / 6) & (blur(1.0 * paved, side / 125) < 0.2) & grey.any()
