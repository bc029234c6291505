from datetime import datetime, timedelta

import gymnasium as gym
import numpy as np
import pytest

from g2g_env.cli import main
from g2g_env.scenarios import load_library

SMALL = ["--train", "12", "--val", "6", "--test", "6", "--stress", "6"]


def log(path, value, *, days=6, hours=range(10, 14), step_min=5, first=datetime(2024, 6, 1)):
    """A file with `value(day, minute of the day)`, absent where that is None."""
    rows = [
        f"{first + timedelta(days=day, minutes=minute)},{value(day, minute)}"
        for day in range(days)
        for minute in range(60 * hours.start, 60 * hours.stop + 1, step_min)
        if minute < 1440 and value(day, minute) is not None
    ]
    path.write_text("\n".join(["time,value", *rows]))
    return str(path)


def cut(system, *arguments, sizes=SMALL):
    out = system.parent / "library.json"
    assert main(["scenarios", str(system), "--out", str(out), "--screen", "none", *sizes, *arguments]) == 0
    return load_library(out)


def test_no_day_is_in_two_splits_and_files_of_one_day_stay_in_step(two_sites, tmp_path):
    ranges = "generator: {pv_scale: [1, 1], load_scale: [1, 1]}\n"
    two_sites.write_text(two_sites.read_text() + ranges)
    stamp = log(tmp_path / "stamp.csv", lambda day, minute: 10_000 * day + minute, hours=range(24))
    library = cut(
        two_sites, "--sun", stamp, "full=600", "--load", stamp, "full=900", "--demand", stamp, "full=0.3"
    )
    days = {}
    for split in library.recipes:
        for scenario in library[split]:
            sun, load, demand = scenario.pv_kw["675"], scenario.load_kw["680"], scenario.demand["dc_1"]
            day, minute = divmod(round(float(load(0))), 10_000)
            assert minute % 60 == 0 and load(1800) == pytest.approx(load(0) + 30, abs=0.01)
            assert demand["Llama-3.1-8B"](1800) == pytest.approx(load(1800), abs=0.01)
            assert -0.01 <= load(1800) - sun(1800) <= 5
            assert {int(value + 0.5) // 10_000 for value in (*sun.values, *load.values)} == {day}
            assert days.setdefault(day, split) == split
    assert set(days.values()) == {"train", "val", "test", "stress"}


def test_hours_with_long_holes_are_left_out_and_short_ones_bridged(two_sites, tmp_path):
    def rate(day, minute):
        return None if minute == 615 or 680 < minute < 700 else 0 if 740 < minute < 760 else 50

    library = cut(two_sites, "--demand", log(tmp_path / "rate.csv", rate, step_min=1), "gap_below=1")
    recipes = [recipe for recipes in library.recipes.values() for recipe in recipes]
    assert {recipe["measured"]["demand"][0]["source"][-5:] for recipe in recipes} == {"10:00", "13:00"}
    assert library["train"][0].demand["dc_0"]["Llama-3.1-70B"](np.arange(3600)) == pytest.approx(0.3)


def test_deployments_take_several_files_in_turn(two_sites, tmp_path):
    files = [log(tmp_path / f"{rate}.csv", lambda day, minute, rate=rate: rate) for rate in (1, 2)]
    demand = cut(two_sites, "--demand", *files, "full=1")["val"][0].demand
    assert [float(series(0)) for site in demand.values() for series in site.values()] == [0.3, 0.6, 0.3]


def test_a_log_in_utc_can_be_cut_at_local_midnight(two_sites, tmp_path):
    path = log(tmp_path / "utc.csv", lambda day, minute: 5, days=1, hours=range(1, 2))
    sizes = ["--train", "1", "--val", "0", "--test", "0", "--stress", "0"]
    (recipe,) = cut(two_sites, "--sun", path, "shift_h=-7", sizes=sizes).recipes["train"]
    assert recipe["measured"]["sun"][0]["source"] == "utc.csv, 2024-05-31, 18:00"


def test_a_screened_cut_runs_in_an_env(tmp_path, capsys):
    sun = log(tmp_path / "sun.csv", lambda day, minute: -3 if minute < 660 else 700 + minute % 7, days=1)
    out, sizes = tmp_path / "out.json", ["--train", "0", "--val", "0", "--test", "2", "--stress", "0"]
    arguments = ["--out", str(out), "--quota", "0", "--candidates", "16", *sizes, "--sun", sun]
    assert main(["scenarios", "ieee13-1dc-field", *arguments]) == 0
    assert "sun 4 h on 1 day" in capsys.readouterr().out
    with gym.make("g2g/IEEE13-1DC-Field-v0", library=out, split="test") as env:
        env.reset(seed=0)
        assert np.isfinite(env.step(env.action_space.sample())[1])
    for scenario in load_library(out)["test"]:
        assert scenario.violation_window_s and scenario.pv_kw["675"].values.min() >= 0


@pytest.mark.parametrize(
    ("flag", "value", "shape", "options", "message"),
    [
        ("--sun", 5, {"days": 2}, [], "in.csv: has full hours on 2 day(s), which leaves none for 'test'"),
        ("--sun", 5, {"hours": range(10, 10)}, [], "in.csv: its readings are 86400 s apart"),
        ("--sun", -5, {}, [], "add scale=-1"),
        ("--demand", -1, {}, [], "in.csv: demand cannot be negative"),
        ("--load", 5, {}, ["gap_below=9"], "in.csv: every reading is missing"),
        ("--load", 5, {}, ["ful=9"], "'ful'"),
        ("--load", 5, {}, ["full=0"], "--load: full"),
    ],
)
def test_a_file_that_cannot_be_cut_says_why(
    two_sites, tmp_path, capsys, flag, value, shape, options, message
):
    path, out = log(tmp_path / "in.csv", lambda day, minute: value, **shape), tmp_path / "out.json"
    assert main(["scenarios", str(two_sites), "--out", str(out), flag, path, *options]) == 2
    assert message in capsys.readouterr().err and not out.exists()


def test_sun_needs_a_pv_bus(two_sites, tmp_path, capsys):
    two_sites.write_text(two_sites.read_text().replace("pv_kw: {675: 600}", ""))
    sun = log(tmp_path / "sun.csv", lambda day, minute: 5)
    assert main(["scenarios", str(two_sites), "--out", str(tmp_path / "out.json"), "--sun", sun]) == 2
    assert "pv_kw" in capsys.readouterr().err
