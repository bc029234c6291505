import json

import numpy as np
import pytest

from g2g_env.cli.import_ import main
from g2g_env.datacenter.catalog import load_profile
from g2g_env.datacenter.importers import import_profiles, profile_from_arrays
from g2g_env.errors import InputError

SIZES = (8, 16, 32)
MIXTURE = {
    "pi_steady": 0.9,
    "sigma_steady": 0.1,
    "scale_steady": 0.01,
    "sigma_stall": 0.5,
    "scale_stall": 0.02,
}
ARRAYS = {
    "batch_sizes": SIZES,
    "power_w": [300, 400, 450],
    "throughput_tok_s": [800, 1400, 2000],
    "itl_s": [0.01, 0.02, 0.06],
}

pytestmark = pytest.mark.usefixtures("work_in_tmp")


@pytest.fixture
def leaderboard(write):
    def run(gpus, size, power_w):
        return {
            **{"gpu_model": "H100", "num_gpus": gpus, "max_num_seqs": size, "avg_batch_size": size * 0.9},
            **{"avg_power_watts": power_w, "output_throughput_tokens_per_sec": size * 45},
            **{
                "median_itl_ms": 19,
                "p90_itl_ms": 24,
                "p95_itl_ms": 27,
                "p99_itl_ms": 40,
                "avg_output_len": 300 + size,
            },
        }

    runs = [run(1, 8, 900), *(run(gpus, size, gpus * (300 + size)) for gpus in (1, 2) for size in SIZES)]
    return write("model.json", json.dumps({"model_id": "lab/Tiny", "task": "chat", "configurations": runs}))


@pytest.fixture
def openg2g(write):
    rows = [f"{size},{step * 0.2},{10 * size + step}" for size in SIZES for step in (2, 0, 1)]
    write("spec/trace.csv", "batch_size,relative_time_s,power_total_W", *rows)
    fits = {size: MIXTURE | {"loc": size / 1000, "pi_stall": 0.1} for size in SIZES}
    write("spec/itl_fit.json", json.dumps({"model_label": "Tiny", "per_batch": fits}))
    return "spec"


@pytest.fixture
def timelines(write):
    write("tokens.csv", "batch_size,throughput_tok_s", "8,800", "16,1400", "32,2000")
    sizes = (*SIZES, 64)
    for size in sizes:
        write(
            f"lines/t{size}.csv",
            "relative_time_s;power_total_W",
            f"0,0;{10 * size},5",
            f"0,1;{10 * size + 1},5",
        )
    rows = [f"Tiny,2,{size},.\\T{size}.CSV" for size in sizes]
    write("lines/Traces_Summary.csv", "model_label,num_gpus,max_num_seqs,trace_file", *rows)
    header = ",".join(f"itl_mix_{name}" for name in ("loc", *MIXTURE))
    rows = [f"tiny,{size},{size / 2000},{','.join(map(str, MIXTURE.values()))}" for size in sizes]
    write("lines/latency_fits.csv", f"model_label,max_num_seqs,{header}", *rows)
    return "lines"


def test_leaderboard_gives_a_profile_per_configuration(leaderboard):
    one, two = import_profiles(leaderboard)
    assert (one.name, two.name, two.gpus_per_replica) == ("Tiny-H100x1", "Tiny-H100x2", 2)
    assert one.at(8).power_w == 308, "of two runs, the one with less energy per token"
    assert one.at(16).latency.mean_s == pytest.approx(0.9 / 45), "average batch size over throughput"
    assert one.output_tokens == 318.7
    with pytest.raises(InputError, match="H100 x 1, H100 x 2"):
        import_profiles(leaderboard, gpu="B200")


def test_an_image_model_is_refused_by_name(shared_data):
    with pytest.raises(InputError, match=r"FLUX\.1-dev \(text-to-image\) is not a language model"):
        import_profiles(next(shared_data.glob("leaderboard/*FLUX*")))


def test_openg2g_trace_is_sorted_and_resampled(openg2g, leaderboard):
    (profile,) = import_profiles(openg2g, gpus=2, throughput=leaderboard)
    assert (profile.name, profile.gpu, profile.at(32).throughput_tok_s) == ("Tiny", "H100", 1440)
    np.testing.assert_allclose(profile.at(8).timeline_w, [80, 80.5, 81, 81.5, 82])
    assert profile.at(16).latency.loc_s == 0.016


def test_throughput_is_never_taken_from_latency_unasked(openg2g):
    with pytest.raises(InputError, match=r"no throughput.*--throughput"):
        import_profiles(openg2g, gpus=1)
    point = import_profiles(openg2g, gpus=1, assume_full_batches=True)[0].at(8)
    assert (point.throughput_tok_s, point.throughput_estimated) == (8 / point.latency.mean_s, True)


def test_openg2g_manifest_describes_the_profile(openg2g, write):
    with pytest.raises(InputError, match="--gpus"):
        import_profiles(openg2g, assume_full_batches=True)
    spec = {
        "gpu_model": "B200",
        "gpus_per_replica": 4,
        "itl_deadline_s": 0.1,
        "feasible_batch_sizes": [8, 32],
    }
    write("spec/_manifest.json", json.dumps({"spec": spec}))
    (profile,) = import_profiles("spec/trace.csv", assume_full_batches=True)
    assert (profile.gpu, profile.gpus_per_replica, profile.itl_target_s) == ("B200", 4, 0.1)
    assert profile.ladder == (8, 32)


def test_raw_samples_replace_the_sources_latency(openg2g, write):
    samples_ms = np.random.default_rng(0).lognormal(4.5, 0.2, 500)
    write("itl.csv", "max_num_seqs,ITL (ms)", *(f"32,{sample}" for sample in samples_ms))
    (profile,) = import_profiles(openg2g, gpus=1, itl_samples="itl.csv", assume_full_batches=True)
    assert profile.at(32).latency.mean_s == pytest.approx(samples_ms.mean() / 1e3)
    assert profile.ladder == (8, 16)


def test_a_folder_without_curves_is_fitted(timelines):
    (profile,) = import_profiles(timelines, throughput="tokens.csv")
    assert (profile.at(8).power_w, profile.at(8).power_std_w) == (81, 0.5)
    assert profile.power_fit(5.0) == pytest.approx(321, rel=0.05)
    assert profile.at(64).throughput_estimated
    assert profile.at(64).throughput_tok_s > 2000


def test_a_folders_own_curves_are_used_and_a_change_is_noticed(timelines, write, tmp_path):
    write("lines/logistic_fits.csv", "model_label,metric,L,x0,k,b0", "Tiny,throughput,1000,4,1,100")
    assert load_profile("tiny", workloads=tmp_path / timelines).at(16).throughput_tok_s == 600
    write("lines/logistic_fits.csv", "model_label,metric,L,x0,k,b0", "Tiny,throughput,2000,4,1,100")
    assert load_profile("tiny", workloads=tmp_path / timelines).at(16).throughput_tok_s == 1100
    assert load_profile("Llama-3.1-8B", workloads=tmp_path / timelines) == load_profile("Llama-3.1-8B")


def test_a_plain_table_and_arrays_give_the_same_profile(write):
    write(
        "Tiny.csv",
        "Batch size;Power (W);Throughput (tok/s);ITL (ms)",
        "8;300;800;10",
        "16;400;1400;20",
        "32;450;2000;60",
    )
    profile = profile_from_arrays("Tiny", **ARRAYS)
    assert import_profiles("Tiny.csv", gpus=1)[0].digest == profile.digest
    assert profile.ladder == (8, 16)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"power_w": [300, 400]}, "power_w has 2 entries for 3"),
        ({"power_w": [300, [400, np.nan], 450]}, "power_w at batch size 16 must be finite"),
        ({"batch_sizes": [8, 8, 16]}, "distinct"),
        ({"throughput_tok_s": [0, 1, 2]}, "throughput_tok_s: should be greater than 0"),
        ({"itl_s": [0.01, "slow", 0.02]}, "itl_s at batch size 16 must be a number"),
        ({"ladder": [8, 12]}, "unknown batch size 12"),
        ({"itl_target_s": 0.005}, r"lowest mean latency measured is 10\.0 ms"),
    ],
)
def test_bad_arrays_are_refused(change, cause):
    with pytest.raises(InputError, match=cause):
        profile_from_arrays("Tiny", **(ARRAYS | change))


def test_the_command_writes_profiles_and_overwrites_only_when_asked(leaderboard, tmp_path):
    assert main([leaderboard]) == 0
    with pytest.raises(InputError, match=r"exists already.*--overwrite"):
        main([leaderboard, "--itl-target-ms", "80"])
    assert load_profile("profiles/Tiny-H100x2.json").itl_target_s == 0.05
    assert main([leaderboard, "--itl-target-ms", "80", "--overwrite"]) == 0
    assert load_profile("profiles/Tiny-H100x2.json").itl_target_s == 0.08
    with pytest.raises(InputError, match="one file cannot hold"):
        main([leaderboard, "--out", "one.json"])
    assert not (tmp_path / "one.json").exists()


def test_a_name_stays_text_and_inside_the_folder(leaderboard, tmp_path, capsys):
    assert main([leaderboard, "--gpus", "1", "--name", "../[/b]x", "--out", "out"]) == 0
    (path,) = (tmp_path / "out").iterdir()
    assert load_profile(path).name == "../[/b]x"
    assert "../[/b]x" in capsys.readouterr().out


def test_timelines_are_stored_unless_means_are_asked_for(timelines):
    main([timelines, "--throughput", "tokens.csv", "--out", "full.json"])
    main([timelines, "--throughput", "tokens.csv", "--out", "small.json", "--means-only"])
    assert load_profile("full.json").at(8).timeline_w.tolist() == [80.5, 81.5]
    assert load_profile("small.json").at(8).timeline_w is None


def test_the_output_length_is_the_option_or_else_the_sources(write):
    write("a.csv", "batch_size,power_w,throughput_tok_s,itl_ms,avg_output_len", "8,3,8,9,190", "16,4,9,9,210")
    assert import_profiles("a.csv", gpus=1)[0].output_tokens == 200
    assert main(["a.csv", "--gpus", "1", "--output-tokens", "512", "--out", "a.json"]) == 0
    assert load_profile("a.json").output_tokens == 512
    assert profile_from_arrays("Tiny", **ARRAYS, output_tokens=64).output_tokens == 64
    with pytest.raises(InputError, match="output_tokens: should be greater than 0"):
        import_profiles("a.csv", gpus=1, output_tokens=0)


def test_openg2g_curves_give_an_estimated_throughput(openg2g, write):
    write("spec/logistic_fit.json", json.dumps({"throughput": {"L": 2000, "x0": 4, "k": 1, "b0": 100}}))
    point = import_profiles(openg2g, gpus=1)[0].at(16)
    assert (point.throughput_tok_s, point.throughput_estimated) == (1100, True)


PER_GPU = {
    "rows": ["time_s,gpu,power_w", "0,0,300", "0,1,200", "1,0,300", "1,1,200"],
    "rows polled in turn": [
        "time_ms,gpu_id,power_kw",
        "0,cuda:0,.3",
        "7,cuda:1,.2",
        "500,cuda:0,.3",
        "507,cuda:1,.2",
    ],
    "an idle GPU too": [
        "time_s,gpu,power_w",
        *(f"{t},{g},{w}" for t in (0, 1) for g, w in enumerate((300, 60, 200))),
    ],
    "means": ["gpu,power_w", "0,300", "1,200"],
    "columns": ["timestamp,gpu0_w,gpu1_w", "2026-01-15 10:00:00,300,200", "2026-01-15 10:00:01,300,200"],
    "a total beside each": ["time_s,gpu,power_total_W", "0,0,500", "0,1,500", "1,0,500", "1,1,500"],
    "the kind of GPU": ["time_s,gpu,power_w", "0,H100,500", "1,H100,500"],
}


def with_batch(header, *rows):
    return [f"{header},batch_size,throughput_tok_s,itl_ms", *(f"{row},8,700,10" for row in rows)]


@pytest.mark.parametrize("form", PER_GPU)
def test_a_replicas_power_is_the_sum_of_its_gpus(write, form):
    point = import_profiles(write("a.csv", *with_batch(*PER_GPU[form])), gpus=2)[0].at(8)
    assert (point.power_w, point.power_std_w, point.throughput_tok_s) == (500, 0, 700)


@pytest.mark.parametrize(
    ("lines", "gpus", "cause"),
    [
        (PER_GPU["rows"], 4, r"measures 2 GPU.*a replica has 4"),
        (PER_GPU["rows"], 1, "--gpu-ids"),
        (["time_s,gpu,power_w", "0,0,300", "1,0,300"], 2, "Log every GPU"),
        (["time_s,power_w", "0,300", "0,200", "1,300", "1,200"], 2, "line 3.*several rows for each time"),
    ],
)
def test_rows_that_may_not_add_up_to_a_replica_are_refused(write, lines, gpus, cause):
    with pytest.raises(InputError, match=cause):
        import_profiles(write("a.csv", *with_batch(*lines)), gpus=gpus)
