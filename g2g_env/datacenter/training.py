"""The training overlay: a synthetic power shape, or the user's own trace."""

from collections.abc import Sequence

import numpy as np

from g2g_env.errors import InputError
from g2g_env.sim.jit import inline
from g2g_env.sim.noise import mix, normal, uniform
from g2g_env.sim.scenario import TrainingJob
from g2g_env.sim.series import Series

COMPUTE_LEVEL, EXCHANGE_LEVEL, NOISE = 0.67, 0.52, 0.086
CYCLE_S, SHORTEST_COMPUTE_S, LONGEST_COMPUTE_S = 50.0, 35.0, 40.0
WARM_UP_S = 18.0

_EDGE_S = 1e-6
_MOST_TRACE_POINTS = 5_000_000


@inline
def synthetic_share(job_key: np.uint64, tick_key: np.uint64, elapsed_s: float) -> float:
    """A job's share of its peak power. Cycles have one length, so that any moment is found directly."""
    cycle = int(elapsed_s / CYCLE_S)
    compute_s = SHORTEST_COMPUTE_S + (LONGEST_COMPUTE_S - SHORTEST_COMPUTE_S) * uniform(mix(job_key, cycle))
    level = COMPUTE_LEVEL if elapsed_s - cycle * CYCLE_S < compute_s else EXCHANGE_LEVEL
    return min(max(level + NOISE * normal(tick_key), 0.0), 1.0) * min(elapsed_s / WARM_UP_S, 1.0)


def expected_kw(job: TrainingJob, time_s: np.ndarray) -> np.ndarray:
    """A job's power at these times, averaged over its noise and the lengths of its phases."""
    if job.shape is not None:
        return traced_kw([job])(time_s)
    elapsed_s = time_s - job.start_s
    computing = np.clip(
        (LONGEST_COMPUTE_S - elapsed_s % CYCLE_S) / (LONGEST_COMPUTE_S - SHORTEST_COMPUTE_S), 0, 1
    )
    level = EXCHANGE_LEVEL + (COMPUTE_LEVEL - EXCHANGE_LEVEL) * computing
    return np.asarray(job.peak_kw * level * np.clip(elapsed_s / WARM_UP_S, 0, 1) * (time_s < job.end_s))


def traced_kw(jobs: Sequence[TrainingJob]) -> Series:
    """The summed power of those jobs that bring their own shape."""
    traces = [_trace_kw(job, job.shape) for job in jobs if job.shape is not None]
    times_s = np.unique(np.concatenate([[0.0], *(trace.times_s for trace in traces)]))
    return Series(times_s, sum((trace(times_s) for trace in traces), np.zeros(len(times_s))))


def _trace_kw(job: TrainingJob, shape: Series) -> Series:
    offsets_s, length_s = shape.times_s - shape.times_s[0], job.end_s - job.start_s
    # The last point lasts as long as the one before it, and then the trace starts over.
    lap_s = 2 * offsets_s[-1] - offsets_s[-2] if offsets_s[-1] > 0 else length_s
    laps = int(length_s / lap_s) + 2
    if laps * len(offsets_s) > _MOST_TRACE_POINTS:
        raise InputError(f"training at {job.site}: the repeated shape exceeds {_MOST_TRACE_POINTS} points.")
    repeated = Series((np.arange(laps)[:, None] * lap_s + offsets_s).ravel(), np.tile(shape.values, laps))
    inside_s = np.r_[repeated.times_s[repeated.times_s < length_s - _EDGE_S], length_s - _EDGE_S]
    return Series(
        job.start_s + np.r_[-_EDGE_S, inside_s, length_s], job.peak_kw * np.r_[0, repeated(inside_s), 0]
    )
