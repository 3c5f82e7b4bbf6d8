"""Reading a picture as an RGB array, whatever its file format, colour mode and bit depth."""

import io
import os
import warnings
from typing import Any

import numpy as np

from .atomic import FilePath
from .extras import import_extra
from .memory import require_memory

_BYTES_PER_PIXEL = 64  # for the decoded picture, the result and one temporary array


def read_image(path: FilePath) -> np.ndarray:
    """Return the picture as an image viewer shows it: (H, W, 3) float64 in [0, 1].

    EXIF rotation is applied, and transparent parts get a white background. Of an animation, the
    first frame is read.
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
    if image.mode[0] in "IF":  # Pillow would clip these integer and floating-point modes at 255
        return np.repeat(_scale_high_depth_grey(image, path)[:, :, None], 3, axis=2)
    if image.mode == "CMYK":
        image = _apply_colour_profile(image)
    pixels = np.asarray(image.convert("RGBA"))
    colour, opacity = pixels[:, :, :3] / 255, pixels[:, :, 3:] / 255
    return colour if opacity.min() == 1 else np.minimum(colour * opacity + (1 - opacity), 1)


def _scale_high_depth_grey(image: Any, path: FilePath) -> np.ndarray:
    """Return a 16-bit, 32-bit or floating-point greyscale image scaled to [0, 1], (H, W)."""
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


def _apply_colour_profile(image: Any) -> Any:
    """Convert a CMYK image to RGB with its ICC profile, or return it unchanged if it has none.

    Amounts of ink define a colour only through such a profile. An unusable profile is ignored.
    """
    if not image.info.get("icc_profile"):
        return image
    cms = import_extra("PIL.ImageCms", "plot")
    try:
        profile = io.BytesIO(image.info["icc_profile"])
        return cms.profileToProfile(image, profile, cms.createProfile("sRGB"), outputMode="RGB")
    except cms.PyCMSError:
        return image
