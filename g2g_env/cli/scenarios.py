"""`g2g scenarios`: build a screened scenario library."""

import argparse
from pathlib import Path

from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

from g2g_env.benchmark.screening import KINDS, MOST_CANDIDATES, QUOTA, Selection, build_library
from g2g_env.envs.settings import require_count
from g2g_env.errors import InputError
from g2g_env.scenarios import load_system
from g2g_env.scenarios.library import SPLIT_SIZES
from g2g_env.scenarios.system import GRIDS

_DESCRIPTION = """Build a scenario library. A candidate is admitted if `none` violates by more than 1 pu·s and
`ofo` removes at least 70% of that; `stress` needs only the first. Use the library as `library: FILE` in a
system file, `library=FILE` in gym.make, or `env.library=FILE` in train and evaluate."""


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "g2g scenarios",
        description=_DESCRIPTION,
        epilog="example: g2g scenarios my_system.yaml --out library.json",
    )
    parser.add_argument("system", help="a system file, or a built-in system such as ieee13-1dc")
    parser.add_argument("--out", type=Path, required=True, help="the library file to write")
    for split, size in SPLIT_SIZES.items():
        parser.add_argument(
            f"--{split}", type=int, default=size, metavar="N", help=f"scenarios (default {size})"
        )
    parser.add_argument(
        "--quota", type=float, default=QUOTA,
        help=f"least share each of undervoltage only, overvoltage only and both (default {QUOTA})",
    )  # fmt: skip
    parser.add_argument(
        "--candidates", type=int, default=MOST_CANDIDATES, metavar="N",
        help=f"give up on a split after this many (default {MOST_CANDIDATES})",
    )  # fmt: skip
    parser.add_argument(
        "--grid", choices=GRIDS, default="auto", help="the backend to screen on (default auto)"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the file if it exists")
    args = parser.parse_args(argv)

    sizes = {split: getattr(args, split) for split in SPLIT_SIZES}
    for split, size in sizes.items():
        require_count(f"--{split}", size)
    if args.out.is_dir() or (args.out.exists() and not args.overwrite):
        raise InputError(f"{args.out} exists. Name a new file, or pass --overwrite to replace one.")
    system = load_system(args.system)
    args.out.parent.mkdir(parents=True, exist_ok=True)  # a wrong path fails now, not after the screening
    columns = (
        TextColumn("{task.description:<7}"),
        BarColumn(20),
        MofNCompleteColumn(),
        "{task.fields[note]}",
    )
    with Progress(*columns) as bar:
        tasks = {split: bar.add_task(split, total=size, note="") for split, size in sizes.items()}

        def show(split: str, selection: Selection) -> None:
            kinds = ", ".join(f"{selection.kinds[kind]} {kind}" for kind in KINDS)
            bar.update(tasks[split], completed=len(selection.recipes), note=f"of {selection.drawn}: {kinds}")

        library = build_library(
            system, sizes, quota=args.quota, most_candidates=args.candidates, grid=args.grid, progress=show
        )
    library.save(args.out)
    print(f"Wrote {args.out} (library hash {library.digest}).")
    return 0
