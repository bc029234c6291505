import json
from datetime import datetime, timedelta

import pytest

from g2g_env.cli.import_ import main
from g2g_env.datacenter import load_profile
from g2g_env.datacenter.importers import import_profiles
from g2g_env.errors import InputError
from g2g_env.files.notes import InputWarning

pytestmark = pytest.mark.usefixtures("work_in_tmp")

START = datetime(2026, 2, 3, 9, 0)
# The header, and one GPU's row at one poll.
LOGS = {
    "csv": (
        "timestamp, index, name, power.draw [W], power.limit [W]",
        "{at}, {gpu}, A GPU, {w:.2f} W, 700.00 W",
    ),
    "nounits": ("index, timestamp, power.draw.instant [W]", "{gpu}, {at}, {w:.2f}"),
    "noheader": ("", "{at}, {gpu}, 700.00 W, {w:.2f} W, 90 %"),
    "noheader, nounits": ("", "{at}, {gpu}, {w:.2f}"),
    "no index": ("timestamp, power.draw [W]", "{at}, {w:.2f} W"),
    "dmon": (
        "#Date       Time        gpu   pwr gtemp mtemp\n#YYYYMMDD   HH:MM:SS    Idx     W     C     C",
        " {moment:%Y%m%d   %H:%M:%S}      {gpu}   {w:.0f}    60     -",
    ),
}


def log(*stretches, form="csv", gpus=2, idle_gpus=0):
    """A poll a second, through stretches of (seconds, watts a GPU)."""
    header, row = LOGS[form]
    lines = [header]
    for second, power_w in enumerate(w for seconds, w in stretches for _ in range(seconds)):
        for gpu in range(gpus + idle_gpus):
            moment = START + timedelta(seconds=second, milliseconds=3 * gpu)
            at = moment.strftime("%Y/%m/%d %H:%M:%S.%f")[:-3]
            lines.append(row.format(moment=moment, at=at, gpu=gpu, w=power_w if gpu < gpus else 65))
    return "\n".join(lines) + "\n"


def result(size, ended_after_s=None, **changes):
    dated = {"date": f"{START + timedelta(seconds=ended_after_s):%Y%m%d-%H%M%S}"} if ended_after_s else {}
    return json.dumps(
        {"model_id": "lab/Tiny", "max_concurrency": size, "duration": 10.0, "request_rate": float("inf")}
        | {"completed": 5, "total_output_tokens": 1000, "output_throughput": 50.0 * size, "mean_itl_ms": 20}
        | dated
        | changes
    )


def run_at(power_w):
    return (9, 70), (1, 250), (4, 70), (11, power_w), (20, 70)


@pytest.mark.parametrize("form", LOGS)
def test_a_log_gives_the_power_of_all_gpus_while_the_benchmark_ran(write, form):
    (profile,) = import_profiles([write("a.csv", log(*run_at(400), form=form)), write("b.json", result(8))])
    assert (profile.name, profile.gpus_per_replica, profile.output_tokens) == ("Tiny", 2, 200)
    point = profile.at(8)
    assert (point.power_w, point.throughput_tok_s) == pytest.approx((800, 400), rel=2e-3)
    assert point.latency.mean_s == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("names", "listed"),
    [
        (("r/vllm-x.json", "r/smi-8.csv", "r/vllm-a.json", "r/smi-32.csv"), False),
        (("r/b/result.json", "r/b/smi.csv", "r/a/result.json", "r/a/smi.csv"), False),
        (("r/low.json", "r/low.log", "r/high.json", "r/high.log"), False),
        (("b.json", "c.csv", "a.json", "d.csv"), True),
    ],
)
def test_each_result_finds_its_log(write, names, listed):
    for name, text in zip(names, (result(8), log(*run_at(300)), result(32), log(*run_at(450))), strict=True):
        write(name, text)
    write("r/notes.txt", "tried on Tuesday")
    assert main([*(names if listed else ["r"]), "--out", "mine.json"]) == 0
    powers_w = [point.power_w for point in load_profile("mine.json").points]
    assert powers_w == pytest.approx([600, 900], rel=2e-3)


def test_one_log_is_shared_out_by_the_dates_of_appended_results(write):
    write("all.csv", log((5, 70), (11, 300), (5, 70), (11, 450), (5, 70)))
    write("all.json", result(8, ended_after_s=16), result(32, ended_after_s=32))
    (profile,) = import_profiles(["all.json", "all.csv"])
    assert [point.power_w for point in profile.points] == pytest.approx([600, 900], rel=2e-3)
    write("all.json", result(8), result(32))
    with pytest.raises(InputError, match="cannot tell which"):
        import_profiles(["all.json", "all.csv"])


def test_idle_gpus_are_left_out_once_the_replicas_size_is_given(write):
    files = [write("a.csv", log((11, 400), idle_gpus=2)), write("a.json", result(8))]
    with pytest.raises(InputError, match="some of them idle"):
        import_profiles(files)
    assert import_profiles(files, gpus=2)[0].at(8).power_w == 800
    assert import_profiles(files, gpu_ids=[1, 2])[0].at(8).power_w == 465


@pytest.mark.parametrize("cut", [3, 14, 20, 35, 50])
def test_a_log_may_break_off_and_lack_readings(write, cut):
    write("a.csv", log((12, 400)).replace("400.00 W", "[N/A]", 1)[:-cut])
    assert import_profiles(["a.csv", write("a.json", result(8))])[0].at(8).power_w == 800


def test_latency_takes_the_percentiles_or_the_samples_that_a_result_has(write):
    write("a.csv", log((11, 400)))
    write("a.json", result(8, median_itl_ms=19, p99_itl_ms=45))
    latency = import_profiles(["a.csv", "a.json"])[0].at(8).latency
    assert latency.mean_s == pytest.approx(0.02) and latency.std_s > 0.003
    write("a.json", result(8, itls=[[0.03, 0.03], [], [0.03]]))
    assert import_profiles(["a.csv", "a.json"])[0].at(8).latency.mean_s == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"duration": 60}, "work for 10 s.*ran for 60 s"),
        ({"output_throughput": 100}, "only 2 of 8 requests"),
    ],
)
def test_a_pair_that_may_not_show_a_full_batch_gets_a_warning(write, changes, warning):
    with pytest.warns(InputWarning, match=warning):
        import_profiles([write("a.csv", log((11, 400))), write("a.json", result(8, **changes))])


@pytest.mark.parametrize(
    ("files", "text", "cause"),
    [
        (["a.csv"], "", r"a\.csv: gives power but no.*vllm bench serve"),
        (["a.json"], result(8), r"a\.json: .*no power.*nvidia-smi"),
        (["a.csv", "a.json"], result(8, max_concurrency=None), "--max-concurrency"),
        (["a.csv", "a.json"], result(8, completed=0), "no request"),
        (["a.csv", "a.json"], result(8)[:-5], "truncated"),
    ],
)
def test_half_a_pair_or_a_failed_run_is_refused_with_advice(write, files, text, cause):
    write("a.csv", log((11, 400)))
    write("a.json", text)
    with pytest.raises(InputError, match=cause):
        import_profiles(files)
