"""Import one CSV of measurements by batch size, such as OpenG2G's `trace.csv` with the files beside it."""

from pathlib import Path

from pydantic import ConfigDict, PositiveFloat, PositiveInt

from g2g_env.datacenter.importers import columns
from g2g_env.datacenter.importers.measurements import Measurements
from g2g_env.datacenter.profile import LatencyMixture
from g2g_env.errors import InputError
from g2g_env.files.formats import read_plain_json
from g2g_env.files.tables import read_table
from g2g_env.files.text import resolve_path
from g2g_env.files.yaml_files import Schema, validate

TRACE = "trace.csv"
ITL_FIT = "itl_fit.json"


class _Foreign(Schema):
    model_config = ConfigDict(extra="ignore")


class _Mixture(_Foreign):
    loc: float
    pi_steady: float
    sigma_steady: float
    scale_steady: PositiveFloat
    sigma_stall: float
    scale_stall: PositiveFloat


class _ItlFit(_Foreign):
    model_label: str = ""
    per_batch: dict[PositiveInt, _Mixture]


class _Spec(_Foreign):
    model_id: str = ""
    task: str = ""
    gpu_model: str = ""
    gpus_per_replica: PositiveInt | None = None
    itl_deadline_s: PositiveFloat | None = None
    feasible_batch_sizes: list[PositiveInt] | None = None


class _Manifest(_Foreign):
    spec: _Spec


def read_trace(path: Path, *, decimal: str | None = None) -> Measurements:
    """Read power by batch size: timelines if the table has times, and otherwise means.

    Latency and throughput come from the table's own columns, if it has them. OpenG2G's `itl_fit.json` and
    `_manifest.json` are read where they stand in the same folder.
    """
    table = read_table(path, decimal=decimal)
    name = path.resolve().parent.name if path.name.lower() == TRACE else path.stem
    found = Measurements(str(path), name, source=f"Measurements in {path.name}")
    if table.find(*columns.LATENCY) and not table.find(*columns.POWER):
        raise InputError(
            f"{path}: holds latencies but no power. Give it as --itl-samples, beside a power source."
        )
    if table.find(columns.LABEL) and len(set(table.text(columns.LABEL))) > 1:
        raise InputError(f"{path}: holds several models. Keep one to a file.")
    power_w = columns.amounts(table, *columns.POWER)
    times_s = table.numbers(*columns.TIME) if table.find(*columns.TIME) else None
    for size, rows in columns.rows_by_batch(table, single=times_s is None).items():
        if times_s is None:
            found.power_w[size] = float(power_w[rows[0]])
        else:
            found.power_w[size] = columns.timeline_w(
                times_s[rows], power_w[rows], f"{path}, batch size {size}"
            )
    found.output_tokens = columns.output_tokens(table)
    if table.find(*columns.THROUGHPUT):
        found.throughput_tok_s = columns.throughputs(table)
    if table.find(*columns.LATENCY):
        found.latency = columns.latencies(table)
    else:
        _add_itl_fit(found, resolve_path(ITL_FIT, path.parent))
        _add_manifest(found, resolve_path("_manifest.json", path.parent))
    return found


def _add_itl_fit(found: Measurements, path: Path) -> None:
    if path.exists():
        fit = validate(_ItlFit, read_plain_json(path, "an OpenG2G latency fit"), path)
        found.name = fit.model_label or found.name
        found.latency = {size: LatencyMixture(*dict(mix).values()) for size, mix in fit.per_batch.items()}


def _add_manifest(found: Measurements, path: Path) -> None:
    if path.exists():
        spec = validate(_Manifest, read_plain_json(path, "an OpenG2G manifest"), path).spec
        found.model_id, found.task, found.gpu = spec.model_id, spec.task, spec.gpu_model
        found.gpus_per_replica, found.itl_target_s = spec.gpus_per_replica, spec.itl_deadline_s
        found.ladder = spec.feasible_batch_sizes or None
