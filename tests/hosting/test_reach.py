from dataclasses import replace

import numpy as np
import pytest

from g2g_env.benchmark.rollout import rollout
from g2g_env.cli import main
from g2g_env.envs import EnvSettings
from g2g_env.hosting.reach import reach_warning, sample_reach
from g2g_env.ids import ENV_IDS
from g2g_env.scenarios import Scenario, load_system


def system_file(tmp_path, replicas, rest=""):
    site = f"{{bus: 675, gpus: {replicas}, replicas: {{Llama-3.1-8B: {replicas}}}}}"
    (path := tmp_path / "system.yaml").write_text(f"feeder: ieee13\ndatacenters: [{site}]\n{rest}")
    return path


@pytest.mark.parametrize("name", ENV_IDS)
def test_the_built_in_envs_get_no_warning(name):
    assert reach_warning(EnvSettings(name)) is None


def test_the_estimate_agrees_with_simulation(tmp_path):
    system = load_system(system_file(tmp_path, 8600, "ignore_buses: [650, rg60]"))
    scenario = Scenario(600, replicas={"dc_0": {"Llama-3.1-8B": [[0, 5000], [600, 8600]]}})
    reach = sample_reach(system, [scenario])
    none, smallest = (
        rollout("none", EnvSettings(system), [each])[0].metrics["voltage_violation_pu_s"]
        for each in (scenario, replace(scenario, initial_batch=8))
    )
    assert 0 < smallest < none / 2
    assert np.allclose([reach.violation_pu_s.sum(), reach.beyond_pu_s.sum()], [none, smallest], rtol=0.1)


@pytest.mark.parametrize(
    ("replicas", "rest", "said"),
    [
        (500, "", ["out of band with nothing attached", "rg60", "`ignore_buses`"]),
        (20_000, "ignore_buses: [650, rg60]", ["too low", "675", "smaller"]),
        (25_000, "load_band_pu: [0.01, 2]", ["no solution", "smaller"]),
    ],
)
def test_the_warning_names_the_cause_and_a_remedy(tmp_path, replicas, rest, said):
    settings = EnvSettings(system_file(tmp_path, replicas, rest), scenarios=[Scenario(60)])
    assert all(words in reach_warning(settings) for words in said)
    assert reach_warning(replace(settings, controls=["taps"])) is None


def test_check_warns_of_a_system_beyond_reach(tmp_path, capsys):
    assert main(["check", str(system_file(tmp_path, 500)), "--out", str(tmp_path / "a.svg")]) == 0
    assert "g2g check: warning:" in capsys.readouterr().err
    picture = (tmp_path / "a.svg").read_text()
    assert "dc_0 at 675" in picture and "node rg60.3" in picture


def test_check_lists_a_master_files_candidates(utility, tmp_path, capsys):
    master = utility().rename(tmp_path / "exported.txt")
    assert main(["check", str(master), "--out", str(tmp_path / "a.svg")]) == 0
    report = capsys.readouterr().out
    rows = [line.split() for line in report.splitlines()]
    assert "13 buses can take a datacenter" in report and ["0671", "12.47", "3"] in [row[:3] for row in rows]
    lowest = next(row[5] for row in rows if row[0] == "Base")
    assert f"node {lowest}" in (tmp_path / "a.svg").read_text()


def test_check_describes_a_scenarios_series(tmp_path, capsys, pytestconfig):
    example = pytestconfig.rootpath / "examples/own_feeder"
    arguments = [str(example / "system.yaml"), "--scenario", str(example / "scenario.yaml")]
    assert main(["check", *arguments, "--out", str(tmp_path / "a.svg")]) == 0
    assert "Series       pv_kw.farm: " in (out := capsys.readouterr().out) and "4 rows from 0 to 900 s" in out
