import importlib.util
import json
import shutil
from pathlib import Path

import pytest

from g2g_env.benchmark.result import load_results
from g2g_env.benchmark.standings import standings
from g2g_env.benchmark.tables import markdown
from g2g_env.benchmark.trial import plan_trial
from g2g_env.cli import main
from g2g_env.envs import build_agent

ROOT = Path(__file__).parents[2]
RESULTS = ROOT / "leaderboard" / "results"
STALE = "run python tools/build_leaderboard.py"


@pytest.fixture(scope="module")
def boards():
    return standings(load_results([RESULTS]))


def test_the_markdown_matches_the_results(boards):
    assert (ROOT / "leaderboard" / "README.md").read_text(encoding="utf-8") == markdown(boards), STALE


def test_every_board_is_scored_and_of_todays_envs(boards):
    for board in boards:
        trial = plan_trial({"system": board.conditions.env, "grid": "fast"}, board.conditions.split)
        assert board.conditions.differences(trial.conditions(build_agent("none"))) == [], STALE
        assert board.scored


# Spread over the envs and splits that are shipped, with the costlier agents on the smaller feeders.
@pytest.mark.parametrize(
    ("pattern", "place"),
    [("*-oracle.json", 0.4), ("*-mpc.json", 0.5), ("*-ofo.json", 0.8), ("*-ppo-seed*.json", 0.5)],
)
def test_a_sample_passes_verify(pattern, place):
    paths = sorted(RESULTS.glob(f"*/{pattern}"))
    path = paths[int(place * len(paths))]
    assert main(["verify", str(path), "--scenarios", "2", "--seed", "0", "--jobs", "1"]) == 0, STALE


def test_the_builder_keeps_what_is_current_and_redoes_the_rest(tmp_path, capsys):
    spec = importlib.util.spec_from_file_location(
        "build_leaderboard", ROOT / "tools" / "build_leaderboard.py"
    )
    builder = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(builder)
    shipped, folder = RESULTS / "ieee13-1dc", tmp_path / "results" / "ieee13-1dc"
    folder.mkdir(parents=True)
    shutil.copy(shipped / "test-none.json", folder)
    stale = json.loads((shipped / "test-fixed-min.json").read_text())
    stale["metrics"]["episode_return"][0] += 1
    (folder / "test-fixed-min.json").write_text(json.dumps(stale))

    only = ["--envs", "ieee13-1dc", "--splits", "test", "--agents", "none", "fixed-min", "--jobs", "1"]
    assert builder.main([*only, "--folder", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    assert "kept    ieee13-1dc test none" in printed and "wrote   ieee13-1dc test fixed-min" in printed
    rebuilt, original = load_results(
        [folder / "test-fixed-min.json", shipped / "test-fixed-min.json"]
    ).values()
    assert rebuilt.metrics["episode_return"] == pytest.approx(original.metrics["episode_return"], abs=0.1)
    assert "| fixed-min |" in (tmp_path / "README.md").read_text(encoding="utf-8")
