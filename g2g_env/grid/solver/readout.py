"""The monitored voltages, each as a short sum over the nodes that the iteration solves for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from g2g_env.grid.branches import GROUND
from g2g_env.grid.engine import Complexes
from g2g_env.grid.feeder import Feeder
from g2g_env.grid.solver.elimination import Factors
from g2g_env.grid.solver.lanes import Rows, abs_squared, add_product, get_real, inverse_sqrt, set_real, spread
from g2g_env.sim.jit import part
from g2g_env.sim.structs import Struct

_WINDOW = 256


@dataclass
class Readout(Struct):
    meters: NDArray[Any]
    """Each one's `column` in the state, its `idle` voltage, and its terms from `start` to `stop`."""
    terms: NDArray[Any]


def make_readout(
    feeder: Feeder, node_names: Sequence[str], factors: Factors, idle_pu: Complexes, dtype: np.dtype[Any]
) -> Readout:
    """A term is left out if it is as small as rounding when its node changes by 0.1 pu."""
    followers, idle, base_v = factors.followers(), idle_pu.tolist(), feeder.network.base_v.tolist()
    least_pu = max(8 * float(np.finfo(dtype).eps), 1e-11)
    sums, arrays = [], (each.tolist() for each in feeder.meter_arrays(node_names))
    for column, (first, second, meter_v) in enumerate(zip(*arrays, strict=True)):
        constant, total = 0j, dict[int, complex]()
        for node, sign in ((first, 1), (second, -1))[: 1 + (second != GROUND)]:
            scale = sign * base_v[node] / meter_v
            constant += scale * idle[node]
            for source, weight in followers[node].items():
                total[source] = total.get(source, 0j) + scale * weight
        kept = [
            (factors.position[n], w) for n, w in total.items() if abs(w) * max(1, abs(idle[n])) > least_pu
        ]
        sums.append((column, constant, kept))

    # Neighbours in the feeder stay close for the cache, and sums of one length go side by side.
    sums.sort(key=lambda each: min((source for source, _ in each[2]), default=0))
    meters, terms = [], list[tuple[int, complex]]()
    for start in range(0, len(sums), _WINDOW):
        for column, constant, kept in sorted(sums[start : start + _WINDOW], key=lambda each: len(each[2])):
            meters.append((column, len(terms), len(terms) + len(kept), constant))
            terms += kept
    return Readout(
        np.array(meters, [("column", np.uint32), ("start", np.uint32), ("stop", np.uint32), ("idle", dtype)]),
        np.array(terms, [("source", np.uint32), ("weight", dtype)]),
    )


@part
def read_meters(readout: Readout, x: Rows, magnitudes_pu: Rows) -> None:
    """From the nodes' changes `x` to a real row for each monitored node."""
    meters, terms = readout.meters, readout.terms
    for number in range(len(meters)):
        meter = meters[number]
        voltage = spread(x, meter.idle)
        for k in range(meter.start, meter.stop):
            voltage = add_product(voltage, terms[k].weight, x[terms[k].source])
        set_real(magnitudes_pu, meter.column, abs_squared(voltage))
    for column in range(len(meters)):  # in a loop of their own, the roots do not wait for the sums
        square = get_real(magnitudes_pu, column) + 1e-30  # zero has no inverse
        set_real(magnitudes_pu, column, square * inverse_sqrt(square))
