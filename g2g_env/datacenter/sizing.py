"""How far a deployment can move its power: the ladder, the replica count and the range between."""

import math

import numpy as np

from g2g_env.datacenter.profile import Profile
from g2g_env.errors import InputError

__all__ = [
    "feasible_power_range_mw",
    "fitted_power_range_mw",
    "latency_limited_ladder",
    "match_peak_replicas",
]

DEFAULT_ITL_TARGET_S = 0.05
STUDY_PEAK_MW = 3.12


def latency_limited_ladder(profile: Profile, itl_target_s: float | None = None) -> tuple[int, ...]:
    """Return the measured batch sizes whose mean latency meets the target, by default the profile's."""
    target_s = profile.itl_target_s if itl_target_s is None else itl_target_s
    ladder = tuple(point.batch_size for point in profile.points if point.latency.mean_s <= target_s)
    if not ladder:
        best = min(profile.points, key=lambda point: point.latency.mean_s)
        raise InputError(
            f"{profile.name}: no batch size meets the latency target of {target_s * 1e3:g} ms. The lowest "
            f"mean latency measured is {best.latency.mean_s * 1e3:.1f} ms, at batch size {best.batch_size}."
        )
    return ladder


def match_peak_replicas(profile: Profile, peak_mw: float = STUDY_PEAK_MW) -> int:
    """Return the number of replicas that draws nearest to `peak_mw` at the top of the profile's ladder."""
    top_w = profile.at(profile.ladder[-1]).power_w
    if not top_w / 2 < peak_mw * 1e6 < math.inf:
        raise InputError(
            f"{profile.name}: peak_mw must be finite and hold one replica of {top_w / 1e6:g} MW, "
            f"but is {peak_mw:g}."
        )
    return round(peak_mw * 1e6 / top_w)


def feasible_power_range_mw(profile: Profile, replicas: int) -> float:
    """Return the largest minus the smallest measured power of `replicas` over the profile's ladder."""
    return replicas * float(np.ptp([profile.at(size).power_w for size in profile.ladder])) / 1e6


def fitted_power_range_mw(profile: Profile, replicas: int) -> float:
    """Return the same range from the power fit, which rises smoothly where the measurements do not."""
    return replicas * float(np.ptp(profile.power_fit(np.log2(np.array(profile.ladder, dtype=float))))) / 1e6
