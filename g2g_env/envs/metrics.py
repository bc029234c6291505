"""An episode's metrics, read from the ledger."""

import numpy as np

from g2g_env.envs import reward
from g2g_env.envs.reward import Ledger
from g2g_env.sim.arrays import Floats

METRICS = (
    "voltage_violation_pu_s",
    "throughput_tok_s",
    "latency_violation_rate",
    "batch_switches",
    "episode_return",
    "min_voltage_pu",
    "max_voltage_pu",
    "mean_datacenter_mw",
)


def episode_metrics(ledger: Ledger) -> dict[str, Floats]:
    """Each metric (worlds,) of the episodes so far."""
    totals = ledger.totals.T.copy()
    steps = np.maximum(totals[reward.STEPS], 1)
    values = (
        totals[reward.VIOLATION],
        totals[reward.TOKENS] / steps,
        totals[reward.LATE] / (steps * ledger.change.shape[1]),
        totals[reward.SWITCHES],
        totals[reward.RETURN],
        totals[reward.MIN_PU],
        totals[reward.MAX_PU],
        totals[reward.ENERGY] / steps / 1000,
    )
    return dict(zip(METRICS, values, strict=True))


def violation_window_s(ledger: Ledger, world: int) -> tuple[int, int] | None:
    """When a world's episode was first and last out of band, if it ever was."""
    first_s, last_s = ledger.totals[world, [reward.FIRST_S, reward.LAST_S]]
    return (int(first_s), int(np.ceil(last_s))) if first_s <= last_s else None
