"""`fastserd demo`, and the error messages of `fastserd reproduce`."""

import re
import sys

import numpy as np
import pytest

import fastserd as fs
from fastserd.cli import main
from fastserd.files.images import read_image

pillow = pytest.importorskip("PIL.Image")
pytest.importorskip("matplotlib")


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def printed_weights(text):
    return [float(x) for x in re.findall(r"^(?:grey|goal) +6\.000 +(\S+)$", text, re.MULTILINE)]


def test_default_demo_recovers_the_weights_and_draws(capsys):
    assert main(["demo"]) == 0
    assert printed_weights(capsys.readouterr().out) == pytest.approx([6, 6], rel=0.1)
    assert read_image("fastserd-demo/demo.png").std() > 0.1


def test_demo_on_an_aerial_image(data, capsys):
    image = data / "aerial" / "naip_virginia_village.png"
    assert main(["demo", "--image", str(image), "--size", "64", "--out", "a/b"]) == 0
    assert printed_weights(capsys.readouterr().out) == pytest.approx([6, 6], rel=0.1)


def test_demo_takes_a_mask_a_goal_and_starts(capsys):
    pillow.fromarray(np.random.default_rng(0).integers(256, size=(20, 60), dtype="u1")).save(
        "m.png"
    )
    pillow.fromarray(np.tile(np.arange(6) < 3, (2, 1))).save("f.png")
    command = "demo --image m.png --forest f.png --size 12 --goal 1 9 --start 0 0 --start 3 2"
    assert main([*command.split(), "--trajectories", "9"]) == 0
    assert "4 x 12 cells, 50% forest, goal=(1, 9)): fitting 9 " in capsys.readouterr().out


def test_demo_without_matplotlib_prints_unless_a_figure_is_asked_for(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main(["demo", "--size", "8"]) == 0
    out, err = capsys.readouterr()
    assert len(printed_weights(out)) == 2
    assert "'plot' extra" in err
    assert main(["demo", "--size", "8", "--out", "here"]) == 2


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("demo --size 0", "size must be at least 4"),
        ("demo --size 1000000", "memory"),
        ("demo --trajectories 0", "--trajectories"),
        ("demo --goal 64 0", "outside the grid"),
        ("demo --image absent.png", "absent.png"),
        ("demo --forest mask.png", "--image"),
        ("reproduce --image a.png", "--transfer-image"),
        ("reproduce --quick --seeds 1", "seeds must be at least 2"),
        ("reproduce --quick --scheduler=", "--scheduler is empty"),
    ],
)
def test_mistakes_get_one_line_and_leave_nothing(command, message, capsys, tmp_path):
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(tmp_path.iterdir())


def test_the_demo_trains_on_several_images_at_once(tmp_path, capsys):
    image = pytest.importorskip("PIL.Image")
    paths = [str(tmp_path / f"{seed}.png") for seed in (0, 1)]
    for seed, path in enumerate(paths):
        image.fromarray(fs.terrain.World.generate(24, seed=seed).image[: 24 - 6 * seed]).save(path)
    command = ["demo", "--size", "12", "--out", str(tmp_path), "--image", *paths]
    assert main(command) == 0
    grey = next(x for x in capsys.readouterr().out.splitlines() if x.startswith("grey"))
    assert float(grey.split()[-1]) == pytest.approx(6, abs=1)
    assert {"demo-1.png", "demo-2.png"} <= {path.name for path in tmp_path.iterdir()}
    assert main([*command, "--forest", paths[0]]) == 2
    assert "2 images and 1 forest masks" in capsys.readouterr().err
