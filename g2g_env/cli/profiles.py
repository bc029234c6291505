"""List the built-in workload profiles, or show one by batch size."""

import argparse
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from g2g_env.datacenter.catalog import builtin_names, load_profile
from g2g_env.datacenter.profile import Profile


def main(argv: list[str]) -> int:
    """Run `g2g profiles`."""
    parser = argparse.ArgumentParser(
        prog="g2g profiles",
        description=__doc__,
        epilog="Deploy a profile by putting its name, or its file, under `replicas` in a system file.",
    )
    parser.add_argument("profile", nargs="*", help="a built-in name or a file from `g2g import`")
    names = parser.parse_args(argv).profile
    for profile in [load_profile(name) for name in names]:
        _print_points(profile)
    if not names:
        print_profiles([load_profile(name) for name in builtin_names()])
    return 0


def print_profiles(profiles: Sequence[Profile]) -> None:
    """Print one line for each profile, then their sources."""
    rows = [
        (
            profile.name,
            profile.task,
            f"{profile.gpus_per_replica} {profile.gpu}",
            f"{profile.itl_target_s * 1e3:g}",
            f"{profile.ladder[0]}-{profile.ladder[-1]}",
            f"{profile.at(profile.ladder[-1]).power_w:,.0f}",
            f"{profile.at(profile.ladder[-1]).throughput_tok_s:,.0f}",
        )
        for profile in profiles
    ]
    print_table(("Name", "Task", "GPUs", "Target ms", "Ladder", "Top W", "Top tok/s"), rows)
    for source in dict.fromkeys(profile.source for profile in profiles):
        print(f"Source: {source}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print a table with its cells taken as plain text and never cut short, since names get copied."""
    table = Table(*header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for column in table.columns[1:]:
        column.justify = "right"
    for row in rows:
        table.add_row(*map(Text, row))
    Console(width=1000).print(table)


def _print_points(profile: Profile) -> None:
    print(f"{profile.name}: {profile.model_id} {profile.task}".strip())
    print(f"{profile.gpus_per_replica} {profile.gpu or 'GPU'}, target {profile.itl_target_s * 1e3:g} ms")
    if profile.output_tokens is not None:
        print(f"{profile.output_tokens:,.0f} output tokens a request")
    rows = [
        (
            str(point.batch_size),
            "yes" if point.batch_size in profile.ladder else "no",
            f"{point.power_w:,.0f} ± {point.power_std_w:.0f}",
            f"{'~' * point.throughput_estimated}{point.throughput_tok_s:,.0f}",
            f"{point.latency.mean_s * 1e3:.1f}",
        )
        for point in profile.points
    ]
    print_table(("Batch", "On ladder", "Power W", "Tok/s", "Mean ITL ms"), rows)
    if any(point.throughput_estimated for point in profile.points):
        print("~ is estimated: no steady run was measured at that size.")
    print(f"Source: {profile.source}")
