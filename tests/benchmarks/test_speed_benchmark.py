import importlib
import json
import re
import shutil
from dataclasses import replace
from itertools import count
from pathlib import Path

import pytest

from g2g_env.scenarios import load_library, load_system

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests" / "fixtures" / "formats" / "speed-v2.json"
SYSTEM = "ieee13-1dc"


@pytest.fixture
def speed(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")  # the script would otherwise set it for later tests
    return importlib.import_module("speed")


@pytest.fixture
def timing(speed):
    return importlib.import_module("harness.timing")


@pytest.fixture
def page(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "README.md").write_text("<!-- speed:headline -->\n<!-- /speed -->")
    return Path(shutil.copy(ROOT / "docs" / "performance.md", tmp_path / "docs"))


def stored(tmp_path, **changes):
    path = tmp_path / "speed.json"
    path.write_text(json.dumps(json.loads(SAMPLE.read_text()) | changes))
    return str(path)


def test_contestants_take_turns_through_all_steps(timing):
    turns = []

    def contestant(name, step_s):
        return lambda steps, clock: turns.append((name, steps)) or steps * step_s

    step_us = timing.interleaved({"a": contestant("a", 2e-6), "b": contestant("b", 1e-3)}, 7, 2, None)
    assert turns == [("a", 4), ("b", 4), ("a", 3), ("b", 3)]
    assert step_us == pytest.approx({"a": 2, "b": 1000})


@pytest.mark.parametrize("worlds", [None, 3])
def test_resets_fall_inside_the_clock(timing, worlds):
    play = timing.RandomPlay(SYSTEM, worlds, grid="fast", episode="random", window_s=10)
    core = play.env.unwrapped.core
    assert play(10, lambda: int(core.resets.sum())) == (worlds or 1)


def test_the_profile_charges_each_stage_once(speed, timing, monkeypatch):
    ticks = count()
    monkeypatch.setattr(speed.stepping, "time", type("Time", (), {"perf_counter": ticks.__next__}))
    monkeypatch.setattr(speed.stepping, "WORLDS", 2)
    stages = {
        part: round(us * 2 / 1e6)
        for part, us in speed.stepping.by_part(SYSTEM, timing.Plan(window_steps=5)).items()
    }
    assert stages["power flow"] == stages["PV and loads"] == 1 and min(stages.values()) == 1
    assert sum(stages.values()) == len(list(timing.RandomPlay(SYSTEM, 2).env.core.steps(observe=True)))


@pytest.mark.filterwarnings("ignore:::openg2g", "ignore:::mlenergy")
def test_the_peer_runs_our_system_and_a_difference_shows(speed, monkeypatch):
    pytest.importorskip("openg2g")
    peer, stepping = importlib.import_module("harness.peer"), speed.stepping
    system = load_system("ieee123-4dc")
    system, scenario = peer.on_three_phases(system, replace(load_library(system)["train"][0], duration_s=100))
    assert stepping.peer_gap_pu(system, scenario) < stepping.PEER_AGREEMENT_PU
    monkeypatch.setattr(peer, "PHASES", 1)  # three times the PV, the loads and the base load
    assert stepping.peer_gap_pu(system, scenario) > stepping.PEER_AGREEMENT_PU


@pytest.mark.parametrize(("vector_us", "missed"), [((0.5, 1), 0), ((0.5, 1.1), 1), ((5, 5), 1)])
def test_a_missed_target_is_marked_and_fails_the_check(speed, tmp_path, capsys, vector_us, missed):
    others = {"openg2g": 1000, "opendss": 100, "fast": 50, "gap_pu": 0}
    peer = {system: {**others, "vector": us} for system, us in zip("ab", vector_us, strict=True)}
    path = stored(tmp_path, sections={"peer": peer}, skipped={})
    assert speed.main(["--load", path, "--check"]) == min(missed, 1)
    assert capsys.readouterr().out.count("**no**") == missed
    assert speed.main(["--load", path]) == 0


def test_results_of_the_first_version_still_show(speed, capsys):
    assert speed.main(["--load", str(SAMPLE.with_name("speed-v1.json"))]) == 0
    assert "Vector env of 256, times openg2g" in capsys.readouterr().out


def test_a_section_that_cannot_run_is_named_and_fails_the_check(speed, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(speed.stepping, "find_spec", lambda name: None)
    assert speed.main(["peer", "--check", "--out", str(tmp_path / "out.json")]) == 1
    assert "Not measured (peer): openg2g is not installed" in capsys.readouterr().out
    assert list(json.loads((tmp_path / "out.json").read_text())["skipped"]) == ["peer"]


def test_the_stored_sample_fills_the_page_and_leaves_its_prose(speed, page):
    blocks = re.compile(r"(<!-- speed:\S+ -->\n).*?(<!-- /speed -->)", re.DOTALL)
    emptied = blocks.sub(r"\1\2", page.read_text())
    page.write_text(emptied)
    assert speed.main(["--load", str(SAMPLE), "--docs", str(page)]) == 0
    filled = page.read_text()
    assert "-->\n<!-- /speed" not in filled
    assert blocks.sub(r"\1\2", filled) == emptied
    assert (page.parent / speed.page.PLOT).read_bytes().startswith(b"\x89PNG")
    assert "times the paper's simulator" in (page.parents[1] / "README.md").read_text()


def test_a_page_is_left_alone_without_its_markers_or_a_whole_run(speed, page, tmp_path, capsys):
    text = page.read_text().replace("<!-- /speed -->", "", 1)
    page.write_text(text)
    assert speed.main(["--load", str(SAMPLE), "--docs", str(page)]) == 2
    assert "has no <!-- speed:machine -->" in capsys.readouterr().err
    assert speed.main(["--load", stored(tmp_path, sections={}), "--docs", str(page)]) == 2
    assert "lacks peer, options" in capsys.readouterr().err
    assert page.read_text() == text


def test_bad_input_is_refused_by_name(speed, tmp_path, capsys):
    cut = tmp_path / "cut.json"
    cut.write_text(SAMPLE.read_text()[:200])
    for arguments, message in [
        (["pear"], "peer"),
        (["--load", str(cut)], "cut.json: is truncated"),
        (["--load", stored(tmp_path, version=3)], "newer"),
        (["--load", str(SAMPLE.with_name("library-v1.json"))], "not a g2g-speed file"),
        (["--out", str(cut)], "exists already"),
        (["--workloads", str(cut)], "not a folder"),
    ]:
        assert speed.main(arguments) == 2
        assert message in capsys.readouterr().err
