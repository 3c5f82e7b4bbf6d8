"""Pictures as RGB arrays, whatever form they were saved in."""

import io
import os
import warnings
from typing import Any

import numpy as np

from .atomic import FilePath
from .extras import import_extra
from .memory import require_memory

_BYTES_PER_PIXEL = 64  # the decoded picture, the result and one temporary


def read_image(path: FilePath) -> np.ndarray:
    """Return the picture as a viewer shows it: (H, W, 3) float64 in [0, 1].

    EXIF rotation is applied, transparent parts lie on white, and an animation gives its first
    frame.
    """
    pillow = import_extra("PIL.Image", "plot")
    operations = import_extra("PIL.ImageOps", "plot")
    with open(os.fspath(path), "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", pillow.DecompressionBombWarning)  # memory is checked below
        try:
            image = pillow.open(file)
            require_memory(
                _BYTES_PER_PIXEL * image.width * image.height,
                f"The {image.width} x {image.height} picture {path}",
                "Scale it down first.",
            )
            image = operations.exif_transpose(image)
            image.load()
        except MemoryError:
            raise
        except pillow.UnidentifiedImageError:
            raise ValueError(f"{path} is not a picture: save it as PNG, JPEG or TIFF") from None
        except pillow.DecompressionBombError as error:
            raise ValueError(f"{path} is too large: scale it down first ({error})") from None
        except (OSError, SyntaxError, ValueError, EOFError) as error:
            raise ValueError(f"{path} is damaged or cut short ({error})") from error
    if image.mode[0] in "IF":  # Pillow's own conversion would clip these at 255
        return np.repeat(_deep_grey(image, path)[:, :, None], 3, axis=2)
    if image.mode == "CMYK":
        image = _through_profile(image)
    pixels = np.asarray(image.convert("RGBA"))
    colour, opacity = pixels[:, :, :3] / 255, pixels[:, :, 3:] / 255
    return colour if opacity.min() == 1 else np.minimum(colour * opacity + (1 - opacity), 1)


def _deep_grey(image: Any, path: FilePath) -> np.ndarray:
    """Scale 16-bit, 32-bit and floating-point grey to [0, 1]."""
    grey = np.asarray(image, dtype=np.float64)
    if not np.isfinite(grey).all():
        row, column = np.argwhere(~np.isfinite(grey))[0]
        raise ValueError(f"{path} has no finite value at row {row}, column {column}: fill it in")
    low, high = min(grey.min(), 0), grey.max()
    if image.mode == "F":
        white = max(high, 1)
    else:
        white = max(high, 65535)
        grey[grey == image.info.get("transparency", np.nan)] = white
    return (grey - low) / (white - low)


def _through_profile(image: Any) -> Any:
    """Ink amounts name a colour only through their profile, so use it where there is one."""
    if not image.info.get("icc_profile"):
        return image
    cms = import_extra("PIL.ImageCms", "plot")
    try:
        profile = io.BytesIO(image.info["icc_profile"])
        return cms.profileToProfile(image, profile, cms.createProfile("sRGB"), outputMode="RGB")
    except cms.PyCMSError:
        return image
