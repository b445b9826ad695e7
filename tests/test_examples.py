"""Every example runs, passes its own checks, saves its picture and is in the gallery."""

import importlib
import pathlib
import re
import runpy

import jax
import pytest

ROOT = pathlib.Path(__file__).parent.parent
EXAMPLES = sorted((ROOT / "examples").glob("[!_]*.py"))
EXTRAS = {"equinox", "flax", "matplotlib", "sklearn"}


@pytest.fixture
def output(monkeypatch, tmp_path):
    """Set things up as `python examples/name.py` would, but with a folder for the pictures."""
    pytest.importorskip("matplotlib").use("Agg")
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(importlib.import_module("_pictures"), "OUTPUT", tmp_path)
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield tmp_path
    jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.stem)
def test_example(script, output):
    for package in EXTRAS & set(re.findall(r"^(?:from|import) (\w+)", script.read_text(), re.M)):
        pytest.importorskip(package)
    runpy.run_path(str(script), run_name="__main__")
    assert (output / f"{script.stem}.png").exists()


def test_the_gallery_shows_each_example():
    names = {script.stem for script in EXAMPLES}
    gallery = (ROOT / "docs" / "gallery.md").read_text()
    assert set(re.findall(r"\(images/(\w+)\.png\)", gallery)) == names
    assert all((ROOT / "docs" / "images" / f"{name}.png").exists() for name in names)
