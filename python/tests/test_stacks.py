"""Stacks as `tifffile` and NumPy write them go through the command, and `tifffile` reads the maps back."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

MODEL = """param T; param t {1..T}; param y {1..T}; var height := 400; var lifetime >= 0.1, := 1;
    minimize f: sum {k in 1..T} (height * exp(-t[k] / lifetime) - y[k])^2;"""
TIMES = np.linspace(0, 5, 12)
LIFETIMES = np.linspace(1, 3, 18 * 20).reshape(18, 20)
STACK = np.random.default_rng(0).poisson(500 * np.exp(-TIMES[:, None, None] / LIFETIMES)).astype(np.uint16)


def command(folder, *arguments):
    run = subprocess.run([sys.executable, "-m", "boxmin", *arguments], cwd=folder, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


def fit(folder, source, *more):
    (folder / "m.mod").write_text(MODEL)
    np.save(folder / "t.npy", TIMES)
    command(folder, "solve", "m.mod", "--data", "t=t.npy", "--batch", f"y={source}", *more)


def fits(folder, source, *more):
    fit(folder, source, "--out", "fits.npy", *more)
    return np.load(folder / "fits.npy")


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("npy")
    np.save(folder / "y.npy", np.ascontiguousarray(np.moveaxis(STACK, 0, -1)))
    found = fits(folder, "y.npy")
    np.testing.assert_allclose(found[..., 1], LIFETIMES, rtol=0.25)
    return found


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u2", {"imagej": True, "compression": "zlib", "metadata": {"axes": "TYX"}}),
        ("f4", {"imagej": True, "byteorder": ">", "truncate": True}),
        ("i4", {"ome": True, "bigtiff": True, "compression": "zlib", "predictor": True, "tile": (16, 16)}),
        ("f8", {"metadata": None, "rowsperstrip": 5}),
        ("u2", {"photometric": "miniswhite", "compression": "zlib", "rowsperstrip": 7}),
    ],
)
def test_a_stack_gives_the_fits_of_its_numbers(tmp_path, expected, dtype, options):
    tifffile.imwrite(tmp_path / "y.tif", STACK.astype(dtype), **options)
    np.testing.assert_array_equal(fits(tmp_path, "y.tif"), expected)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_an_array_of_an_archive_has_its_points_on_any_axis(tmp_path, expected, save):
    save(tmp_path / "run.npz", times=TIMES, counts=STACK)
    np.testing.assert_array_equal(fits(tmp_path, "run.npz:counts", "--batch-axis", "0"), expected)


def test_maps_have_a_page_for_each_variable_then_the_errors_and_the_status(tmp_path, expected):
    tifffile.imwrite(tmp_path / "y.tif", np.stack([STACK, STACK[:, ::-1]], 1), imagej=True, metadata={"axes": "TZYX"})
    fit(tmp_path, "y.tif", "--out", "maps.tif")
    with tifffile.TiffFile(tmp_path / "maps.tif") as file:
        maps = file.asarray()
        assert file.imagej_metadata["Labels"] == 2 * [
            "height",
            "lifetime",
            "height_stderr",
            "lifetime_stderr",
            "status",
        ]
        assert (len(file.pages), maps.shape, maps.dtype) == (10, (2, 5, 18, 20), np.float32)
    np.testing.assert_array_equal(maps[0, :2], np.moveaxis(expected, -1, 0).astype(np.float32))
    np.testing.assert_array_equal(maps[1], maps[0, :, ::-1])
    assert np.all(maps[:, 2:4] > 0) and np.all(maps[:, 4] == 0)


def follow(page, model):
    """Runs the steps of a page of the manual in the current folder, and returns the names that they set."""
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    names = {}
    for language, block in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
        elif language == "ampl":
            Path(model).write_text(block)
        else:
            command(Path.cwd(), *shlex.split(block)[1:])
    return names


def test_the_manuals_steps_lead_to_maps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow("stacks.md", "decay.mod")
    assert np.median(np.abs(names["lifetime"] / names["truth"] - 1)) < 0.05
    assert Path("maps.png").read_bytes().startswith(b"\x89PNG")


def test_the_manuals_steps_lead_to_a_surface(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = follow("models.md", "surface.mod")
    assert np.median(np.abs(names["surface"] - np.maximum(names["terrain"], 16))) < 0.1
    assert Path("surface.png").read_bytes().startswith(b"\x89PNG")
