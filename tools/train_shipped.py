"""Train the packaged policies and the leaderboard's five seeds, with the recipes that made them.

Run it again after an interruption: finished runs are kept, and the others resume. The seeds go to
leaderboard/policies/, and each system's best on `val` to agents/ppo/shipped/.
"""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from g2g_agents.ppo.policy import POLICY_FILE
from g2g_env.benchmark.run_record import RECORD_FILE, load_record
from g2g_env.files.text import write_atomic
from g2g_env.ids import PAPER_SYSTEMS

ROOT = Path(__file__).resolve().parents[1]
SEEDS = {("ppo", system): range(1, 6) for system in PAPER_SYSTEMS} | {
    (algorithm, system): range(1, 2)
    for algorithm in ("ippo", "mappo")
    for system in ("ieee34-2dc", "ieee123-4dc")
}


def train(algorithm: str, system: str, seed: int, runs: Path) -> Path:
    out = runs / f"{algorithm}-{system}-seed{seed}"
    agent = "ppo-flat" if algorithm == "ppo" else algorithm
    arguments = [f"agent={agent}", f"env={system}", f"seed={seed}", "references=[]", f"out={out}"]
    subprocess.run([sys.executable, "-m", "g2g_env.cli", "train", *arguments], check=True)
    return out


def publish(algorithm: str, system: str, folders: list[Path]) -> None:
    returns = {folder: load_record(folder / RECORD_FILE).best.episode_return for folder in folders}
    best = max(folders, key=returns.get)
    copies = {ROOT / "agents/ppo/shipped" / f"{algorithm}-{system}.safetensors": best}
    if len(folders) > 1:
        copies |= {ROOT / "leaderboard/policies" / f"{folder.name}.safetensors": folder for folder in folders}
    for target, folder in copies.items():
        write_atomic(target, (folder / POLICY_FILE).read_bytes())
    print(f"Shipped {best.name}, with a val return of {returns[best]:.1f}", flush=True)


def main() -> None:
    names = [f"{algorithm}-{system}" for algorithm, system in SEEDS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="NAME", help=", ".join(names)
    )
    parser.add_argument("--runs", type=Path, default=ROOT / "runs/shipped", help="where the runs are kept")
    parser.add_argument("--jobs", type=int, default=1, help="runs at a time, each on one core")
    arguments = parser.parse_args()
    pool = ThreadPoolExecutor(arguments.jobs)
    try:
        started = {
            key: [pool.submit(train, *key, seed, arguments.runs) for seed in seeds]
            for key, seeds in SEEDS.items()
            if "-".join(key) in arguments.only
        }
        for key, runs in started.items():
            publish(*key, [run.result() for run in runs])
    finally:
        pool.shutdown(cancel_futures=True)


if __name__ == "__main__":
    main()
