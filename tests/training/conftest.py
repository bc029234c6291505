import shutil

import pytest

from g2g_env.cli import main
from g2g_env.scenarios import load_library, load_system
from g2g_env.scenarios.library import Library


@pytest.fixture(scope="session")
def tiny(tmp_path_factory):
    """Arguments for a run of six small updates, validated once on two scenarios."""

    def arguments(system="ieee13-1dc"):
        recipes = load_library(load_system(system)).recipes
        path = folder / f"{system}.json"
        Library(system, {"train": recipes["train"][:4], "val": recipes["val"][:2]}, "tiny").save(path)
        recipe = "steps=768 worlds=8 decisions=8 hold_s=2 minibatch=32 epochs=1 hidden=[4] validations=1"
        return [
            f"env={system}",
            f"env.library={path}",
            "references=[]",
            *(f"agent.{word}" for word in recipe.split()),
        ]

    folder = tmp_path_factory.mktemp("libraries")
    return arguments


@pytest.fixture(scope="session")
def _finished(tiny, tmp_path_factory):
    out = tmp_path_factory.mktemp("finished") / "run"
    assert main(["train", *tiny(), "agent.validations=2", f"out={out}"]) == 0
    return out


@pytest.fixture
def finished(_finished, tmp_path):
    """A copy of the run of `tiny` with two validations."""
    return shutil.copytree(_finished, tmp_path / "finished")
