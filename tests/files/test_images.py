"""Reading pictures in every colour mode and bit depth."""

import numpy as np
import pytest

from fastserd.files.images import read_image

Image = pytest.importorskip("PIL.Image")

# Blocks of 16 pixels, so that JPEG keeps their colours.
RGB = np.kron(np.random.default_rng(0).integers(0, 256, (2, 3, 3)), np.ones((16, 16, 1))).astype(
    np.uint8
)
GREY = RGB[:, :, 0]


@pytest.mark.parametrize(
    ("mode", "name"),
    [("RGB", "a.png"), ("RGBA", "a.png"), ("RGB", "a.bmp"), ("CMYK", "a.tif"), ("CMYK", "a.jpg")],
)
def test_colour_forms_give_the_same_pixels(tmp_path, mode, name):
    Image.fromarray(RGB).convert(mode).save(tmp_path / name, quality=100)
    pixels = read_image(tmp_path / name)
    assert pixels.dtype == np.float64
    np.testing.assert_allclose(pixels, RGB / 255, atol=0.02 if name == "a.jpg" else 0)


def test_palette(tmp_path):
    Image.fromarray(RGB).quantize(16).save(tmp_path / "a.png")
    np.testing.assert_array_equal(read_image(tmp_path / "a.png"), RGB / 255)


@pytest.mark.parametrize(
    ("grey", "name"),
    [
        (GREY, "a.png"),
        (GREY.astype(np.uint16) * 257, "a.png"),
        ((GREY.astype(np.uint16) * 257).astype(">u2"), "a.tif"),
        ((GREY / 255).astype(np.float32), "a.tif"),
    ],
)
def test_grey_of_any_depth(tmp_path, grey, name):
    Image.fromarray(grey).save(tmp_path / name)
    np.testing.assert_allclose(read_image(tmp_path / name), np.dstack([GREY / 255] * 3), atol=1e-7)


def test_transparent_parts_lie_on_white(tmp_path):
    Image.fromarray(np.array([[[0, 0, 0, 0], [0, 255, 0, 51]]], np.uint8)).save(tmp_path / "a.png")
    np.testing.assert_allclose(read_image(tmp_path / "a.png"), [[[1, 1, 1], [0.8, 1, 0.8]]])


def test_exif_rotation(tmp_path):
    exif = Image.Exif()
    exif[0x0112] = 6  # show it turned clockwise
    Image.fromarray(RGB).save(tmp_path / "a.jpg", exif=exif, quality=100, subsampling=0)
    np.testing.assert_allclose(read_image(tmp_path / "a.jpg"), np.rot90(RGB, -1) / 255, atol=0.02)


def test_bad_pictures_are_named(tmp_path):
    path = tmp_path / "a.png"
    with pytest.raises(FileNotFoundError):
        read_image(path)
    path.write_text("state,action")
    with pytest.raises(ValueError, match=r"a\.png is not a picture"):
        read_image(path)
    Image.fromarray(RGB).save(path)
    path.write_bytes(path.read_bytes()[:90])
    with pytest.raises(ValueError, match="damaged or cut short"):
        read_image(path)
    Image.fromarray(np.array([[0, np.nan]], np.float32)).save(tmp_path / "a.tif")
    with pytest.raises(ValueError, match="row 0, column 1"):
        read_image(tmp_path / "a.tif")
