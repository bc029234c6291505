"""Requests as a fluid: a batch size limits admission, so running requests rise at once and fall slowly."""

import numpy as np

from g2g_env.datacenter.profile import Profile
from g2g_env.errors import InputError
from g2g_env.sim.arrays import Floats
from g2g_env.sim.jit import inline
from g2g_env.sim.scenario import DEFAULT_BATCH
from g2g_env.sim.series import Series


def slots_of(profile: Profile, ladder: tuple[int, ...]) -> Floats:
    """(rungs,): N(b), the requests that run at each batch size; under b where the KV cache is full."""
    points = [profile.at(batch_size) for batch_size in ladder]
    return np.array([min(p.batch_size, p.throughput_tok_s * p.latency.mean_s) for p in points], np.float64)


def output_tokens_of(profile: Profile) -> float:
    """L, the mean length of a request's output."""
    if profile.output_tokens is None:
        raise InputError(
            f"serving='queue' needs the mean output length of profile {profile.name}. Import it again with "
            '`g2g import ... --output-tokens N`, or add "output_tokens": N to its file.'
        )
    return float(profile.output_tokens)


def reference_tok_s(profile: Profile) -> float:
    """T(128), which a demand of 1 fills. It is interpolated, or the nearest measured, if 128 was not."""
    throughputs = [point.throughput_tok_s for point in profile.points]
    return float(np.interp(np.log2(DEFAULT_BATCH), np.log2(profile.batch_sizes), throughputs))


def mean_demand(demand: Series, duration_s: float) -> float:
    """The mean over a whole scenario, against which the backlog is measured."""
    times_s = np.array([0.0, *demand.times_s.tolist(), duration_s])
    if times_s[1] < 0 or times_s[-2] > duration_s:
        times_s = times_s.clip(0, duration_s)
    starts_s, ends_s = times_s[:-1], times_s[1:]
    return float((ends_s - starts_s).dot(demand((ends_s + starts_s) * 0.5))) / duration_s


@inline
def admit(
    running: float, waiting: float, finished: float, limit: float, arrived: float, stay_share: float
) -> tuple[float, float]:
    """One replica's running and waiting requests after a tick.

    The slots that are free under `limit` go to waiting requests first, and the rest to deferrable work.
    """
    free = max(limit - (running - finished), 0.0)
    return max(running - finished, limit), max(waiting * stay_share + arrived - free, 0.0)


@inline
def _log_ratio(high: float, low: float) -> float:
    """Half of log(high / low) by its series, which is exact to 1e-7 up to a ratio of 2 and always rises."""
    t, total = (high - low) / (high + low), 0.0
    for odd in (13, 11, 9, 7, 5, 3, 1):
        total = total * (t * t) + 1 / odd
    return total * t


@inline
def rung_above(slots: Floats, rung: int, running: float) -> int:
    """The first rung above `rung` with `slots` (rungs,) for `running` requests, or 0 if they need none."""
    upper = 0
    for candidate in range(len(slots) - 1, 0, -1):  # with no branch, since none could be predicted
        upper = candidate if (candidate > rung) & (slots[np.uint64(candidate)] >= running) else upper
    return upper if running > slots[np.uint64(rung)] else 0


@inline
def share_below(above: float, below: float, running: float) -> float:
    """How far `running` requests are from the slots `above` toward those `below`, in log2 of their number."""
    return _log_ratio(above, running) / _log_ratio(above, below)


@inline
def ladder_position(slots: Floats, rung: int, running: float) -> float:
    """Where `running` requests stand among `slots` (rungs,): at `rung` or above."""
    upper = rung_above(slots, rung, running)
    return upper - share_below(slots[upper], slots[upper - 1], running) if upper else float(rung)
