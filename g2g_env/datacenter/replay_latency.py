"""The latency of a deployment with so few replicas that each is drawn.

The replicas of a block's worlds are laid end to end, so that the vectors are full and none waits for another.
"""

import numpy as np

from g2g_env.sim.arrays import Floats, Ints, Keys, Records
from g2g_env.sim.jit import in_place, part
from g2g_env.sim.native import local_array
from g2g_env.sim.noise import cell_share, mix, normal_at, skip, uniform
from g2g_env.sim.team import BLOCK

MOST_EXACT_REPLICAS = 30

_STRIDE = 32  # of Numba's vector loops, which take what is left over one by one
_ROOM = BLOCK * MOST_EXACT_REPLICAS + _STRIDE


@part
def _exp(x: float) -> float:
    """To 1e-9 of itself from -10 to 10, in arithmetic that vectorises."""
    small, value = x / 128, 1.0
    for order in (6, 5, 4, 3, 2, 1):
        value = 1 + value * small * (1 / order)
    value *= value
    for _ in range(2):
        value *= value
        value *= value
        value *= value
    return value


@in_place(inlined=False)
def draw_itl_s(points: Records, rungs: Ints, replicas: Ints, keys: Keys, itl_s: Floats) -> None:
    """Fill `itl_s` with the mean over so many `replicas` at these `rungs` of `points`, or 0 for none.

    All but `points` have an entry for each of up to `BLOCK` worlds.
    """
    draw_keys, draws = local_array(_ROOM, np.uint64), local_array(_ROOM, np.float64)
    lucks, latencies_s = local_array(_ROOM, np.float64), local_array(_ROOM, np.float64)
    sigmas, total = local_array(_ROOM, np.float64), 0
    for row in range(len(replicas)):
        key = keys[row]
        for replica in range(_STRIDE if replicas[row] else 0):  # the next world overwrites those too many
            draw_keys[np.uint64(total + replica)] = skip(key, 2 * replica)
        total += replicas[row]
    # In several short loops, since a processor overlaps only the turns of those.
    padded = (total + _STRIDE - 1) // _STRIDE * _STRIDE
    for k in range(padded):
        lucks[k] = uniform(mix(draw_keys[k], 0))
    for k in range(padded):
        draw_keys[k] = draw_key = mix(draw_keys[k], 1)
        draws[k] = cell_share(draw_key)
    for k in range(total):
        draws[k] = normal_at(draw_keys[k], draws[k])
    first = 0
    for row in range(len(replicas)):
        point = points[np.uint64(rungs[row])]
        weight, steady_sigma, stall_sigma = point.steady_weight, point.steady_sigma, point.stall_sigma
        steady_scale_s, stall_scale_s = point.steady_scale_s, point.stall_scale_s
        for replica in range(_STRIDE if replicas[row] else 0):
            at = np.uint64(first + replica)
            steady = lucks[at] < weight
            sigmas[at] = steady_sigma if steady else stall_sigma
            latencies_s[at] = steady_scale_s if steady else stall_scale_s
        first += replicas[row]
    for k in range(padded):
        latencies_s[k] *= _exp(sigmas[k] * draws[k])
    first = 0
    for row in range(len(replicas)):
        count, sum_s = replicas[row], 0.0
        for k in range(count):
            sum_s += latencies_s[np.uint64(first + k)]
        itl_s[row] = points[np.uint64(rungs[row])].loc_s + sum_s / count if count else 0.0
        first += count
