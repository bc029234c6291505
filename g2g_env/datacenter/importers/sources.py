"""Recognise a source of measurements, and import it with the user's additions."""

from collections.abc import Sequence
from pathlib import Path

from g2g_env.datacenter.catalog import find_builtin
from g2g_env.datacenter.importers import columns, timelines, traces
from g2g_env.datacenter.importers.leaderboard import read_leaderboard
from g2g_env.datacenter.importers.measurements import Measurements, build_profile
from g2g_env.datacenter.profile import Profile
from g2g_env.errors import InputError
from g2g_env.files.tables import read_table
from g2g_env.files.text import resolve_path


def import_profiles(
    source: str | Path,
    *,
    name: str | None = None,
    model: str | None = None,
    gpu: str | None = None,
    gpus: int | None = None,
    itl_target_s: float | None = None,
    ladder: Sequence[int] | None = None,
    itl_samples: str | Path | None = None,
    throughput: str | Path | None = None,
    assume_full_batches: bool = False,
    decimal: str | None = None,
    output_tokens: float | None = None,
) -> list[Profile]:
    """Return a profile for each configuration in `source`. The arguments are those of `g2g import`.

    Args:
        source: A leaderboard file, a folder of timelines, OpenG2G's `trace.csv` or its folder, or a CSV.
        name: What to call the profile, if there is one.
        model: The model to take from a folder of timelines.
        gpu: The kind of GPU: picks among a leaderboard file's, and labels other sources.
        gpus: GPUs per replica: picks among a leaderboard file's, and completes other sources.
        itl_target_s: The latency target; by default the source's, or else 50 ms.
        ladder: The allowed batch sizes; by default those whose mean latency meets the target.
        itl_samples: A CSV of raw latencies, which replace the source's.
        throughput: A leaderboard file or a CSV whose throughputs replace the source's.
        assume_full_batches: Where no throughput is known, take batch size / latency.
        decimal: The decimal mark of CSV files whose numbers could be read two ways.
        output_tokens: The mean length of a request's output; by default the source's.
    """
    configurations = _read(Path(source), model, gpu, gpus, decimal)
    if name is not None and len(configurations) > 1:
        listed = ", ".join(found.name for found in configurations)
        raise InputError(f"{source}: one name cannot serve {listed}. Pick one with --model, --gpu or --gpus.")
    profiles = []
    for found in configurations:
        if gpus is not None and found.gpus_per_replica not in (None, gpus):
            raise InputError(
                f"{source}: {found.name} was measured on {found.gpus_per_replica} GPUs, not {gpus}."
            )
        found.gpu = found.gpu or gpu or ""
        found.gpus_per_replica = found.gpus_per_replica or gpus
        if itl_target_s is not None:
            found.itl_target_s, found.ladder = itl_target_s, None
        found.ladder = found.ladder if ladder is None else ladder
        if itl_samples is not None:
            found.latency |= columns.latencies(read_table(itl_samples, decimal=decimal), found.name)
            found.fits.pop("latency_fit", None)
        if throughput is not None:
            _add_throughput(found, Path(throughput), decimal)
        if output_tokens is not None:
            found.output_tokens = output_tokens
        if known := find_builtin(found.name):
            found.complete_from(known)
        found.name = found.name if name is None else name
        profiles.append(build_profile(found, assume_full_batches=assume_full_batches))
    return profiles


def _read(
    path: Path, model: str | None, gpu: str | None, gpus: int | None, decimal: str | None
) -> list[Measurements]:
    if not path.exists():
        raise InputError(f"{path}: no such file or folder.")
    if path.is_file() and path.name.lower() in (timelines.SUMMARY, traces.ITL_FIT):
        path = path.parent
    if resolve_path(timelines.SUMMARY, path).exists():
        return timelines.read_timelines(path, model=model, decimal=decimal)
    if model is not None:
        raise InputError(f"{path}: --model picks from a folder of timelines, which this is not.")
    if path.is_dir():
        trace = resolve_path(traces.TRACE, path)
        if not trace.exists():
            raise InputError(
                f"{path}: holds neither {timelines.SUMMARY} nor {traces.TRACE}. "
                "Give a folder with one of them, or a single leaderboard or CSV file."
            )
        path = trace
    if path.suffix.lower() == ".json":
        return [configuration.measurements() for configuration in read_leaderboard(path, gpu=gpu, gpus=gpus)]
    return [traces.read_trace(path, decimal=decimal)]


def _add_throughput(found: Measurements, path: Path, decimal: str | None) -> None:
    if path.suffix.lower() != ".json":
        table = read_table(path, decimal=decimal)
        found.throughput_tok_s = columns.throughputs(table, found.name)
        found.output_tokens = columns.output_tokens(table, found.name) or found.output_tokens
        return
    runs, *others = read_leaderboard(path, gpu=found.gpu or None, gpus=found.gpus_per_replica)
    if others:
        listed = ", ".join(f"{each.gpu} x {each.gpus}" for each in (runs, *others))
        raise InputError(f"{path}: has throughputs for {listed}. Pick one with --gpu and --gpus.")
    if found.model_id not in ("", runs.model_id):
        raise InputError(f"{path}: is about {runs.model_id}, but the power is that of {found.model_id}.")
    found.model_id, found.task, found.gpu, found.gpus_per_replica = (
        runs.model_id,
        runs.task,
        runs.gpu,
        runs.gpus,
    )
    found.throughput_tok_s = runs.throughput_tok_s
    found.output_tokens = runs.output_tokens or found.output_tokens
