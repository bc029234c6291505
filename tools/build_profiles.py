"""Regenerate the built-in profiles: `python tools/build_profiles.py DATA`.

DATA holds `timelines/` and `leaderboard/`, the ML.ENERGY Benchmark v3 measurements (see docs/workloads.md).
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from g2g_env.datacenter.catalog import BUILTIN_FOLDER
from g2g_env.datacenter.importers import import_profiles
from g2g_env.datacenter.importers.measurements import without_timelines
from g2g_env.datacenter.profile import Profile
from g2g_env.datacenter.profile_files import save_profile

BENCHMARK_LADDER = (8, 16, 32, 64, 128, 256, 512)
BENCHMARK_CREDIT = (
    "ML.ENERGY Benchmark v3 (Chung et al., 2025; Apache-2.0), with timelines and fits as prepared by the "
    "OpenG2G authors (Chung et al., 2026; Apache-2.0)"
)
# Name: leaderboard file and latency target in ms.
BENCHMARK = {
    "Llama-3.1-8B": ("meta-llama__Llama-3.1-8B-Instruct__lm-arena-chat", 80),
    "Llama-3.1-70B": ("meta-llama__Llama-3.1-70B-Instruct__lm-arena-chat", 100),
    "Llama-3.1-405B": ("meta-llama__Llama-3.1-405B-Instruct-FP8__lm-arena-chat", 120),
    "Qwen3-30B-A3B": ("Qwen__Qwen3-30B-A3B-Thinking-2507__gpqa", 60),
    "Qwen3-235B-A22B": ("Qwen__Qwen3-235B-A22B-Thinking-2507__gpqa", 140),
}
# Leaderboard file: each configuration's GPU, GPUs per replica and latency target in ms.
STUDIES = {
    "Qwen__Qwen3-8B__lm-arena-chat": [("B200", 1, 50), ("H100", 1, 50)],
    "Qwen__Qwen3-32B__lm-arena-chat": [("B200", 1, 50), ("H100", 1, 50)],
    "Qwen__Qwen3-30B-A3B-Instruct-2507__lm-arena-chat": [("B200", 1, 50), ("H100", 1, 100), ("H100", 2, 100)],
    "Qwen__Qwen3-235B-A22B-Instruct-2507__lm-arena-chat": [("B200", 8, 100), ("H100", 8, 100)],
    "Qwen__Qwen3-235B-A22B-Instruct-2507-FP8__lm-arena-chat": [("H100", 8, 100)],
    "Qwen__Qwen3-235B-A22B-Thinking-2507__gpqa": [("B200", 4, 100), ("B200", 8, 100), ("H100", 8, 100)],
    "Qwen__Qwen3-235B-A22B-Thinking-2507-FP8__gpqa": [("B200", 4, 100), ("H100", 8, 100)],
    "openai__gpt-oss-120b__gpqa": [("B200", 1, 50), ("B200", 2, 50), ("H100", 2, 50)],
    "meta-llama__Llama-3.1-70B-Instruct__lm-arena-chat": [("H100", 4, 100)],
    "meta-llama__Llama-3.1-405B-Instruct-FP8__lm-arena-chat": [("H100", 8, 120)],
}


def builtin_profiles(data: Path) -> Iterator[Profile]:
    """Import every built-in profile from the measurements in `data`."""
    for name, (stem, target_ms) in BENCHMARK.items():
        (profile,) = import_profiles(
            data / "timelines",
            model=name,
            gpu="H100",
            itl_target_s=target_ms / 1e3,
            ladder=BENCHMARK_LADDER,
            throughput=data / "leaderboard" / f"{stem}.json",
        )
        yield replace(without_timelines(profile), source=BENCHMARK_CREDIT)
    for stem, configurations in STUDIES.items():
        for gpu, gpus, target_ms in configurations:
            path = data / "leaderboard" / f"{stem}.json"
            yield from import_profiles(path, gpu=gpu, gpus=gpus, itl_target_s=target_ms / 1e3)


def main() -> None:
    """Write the profiles into the package."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds timelines/ and leaderboard/")
    for profile in builtin_profiles(parser.parse_args().data):
        save_profile(profile, BUILTIN_FOLDER / f"{profile.name}.json")
        print(profile.name)


if __name__ == "__main__":
    main()
