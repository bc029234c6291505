"""Where an iteration starts: at the last solution, moved along the slopes of the inputs that have changed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from g2g_env.grid.engine import Complexes
from g2g_env.grid.solver.currents import admittance
from g2g_env.grid.solver.lanes import absolute, add_product, bits, full_like, get_real, set_real, where
from g2g_env.grid.solver.laws import Laws
from g2g_env.grid.solver.scratch import Work
from g2g_env.sim.arrays import Floats
from g2g_env.sim.jit import part
from g2g_env.sim.structs import Struct

_FARTHEST_PU = 0.1  # a longer straight line could end nearer to another solution
_LEAST_PU = 2e-5  # a shorter move costs more than it saves
_MOST_INPUTS = 48  # and so do more inputs
_SECANT_PU = 0.005
_GROUP = 4  # branches whose sums run side by side, so that none waits for its own last term


@dataclass
class Slopes(Struct):
    """How the branches' voltages follow each input near its typical value. They affect only the speed."""

    table: NDArray[Any]
    """(groups of branches, inputs, `_GROUP`), filled up with zeros."""
    reach_pu: Floats
    """(inputs,): the largest of an input's slopes. Empty if the slopes are not used."""


@dataclass
class FirstStep(Struct):
    """The first iteration from a solution, in which only the ports' currents differ, without its sweeps."""

    legs: NDArray[np.uint32]
    """The ports' branches. Empty if the step is not used."""
    table: NDArray[Any]
    """(branches, legs): the voltages that their currents raise."""


def measure_slopes(
    solve: Callable[[Floats], Complexes], typical: Floats, lowest: Floats, highest: Floats, slopes: Slopes
) -> None:
    """Fill `slopes` with secants. `solve` takes inputs (cases, inputs) to voltages (cases, branches)."""
    if not 0 < len(typical) <= _MOST_INPUTS:
        return
    spans = np.full(len(typical), 10.0)
    for _ in range(2):  # the first round finds a span that suits the feeder
        above, below = (np.clip(typical + sign * np.diag(spans), lowest, highest) for sign in (1, -1))
        high, low = np.split(solve(np.vstack([above, below])), 2)
        table = np.nan_to_num((high - low).T / np.maximum((above - below).diagonal(), 1))
        reach_pu = abs(table).max(axis=0, initial=0).astype(np.float64)
        spans = np.ceil(_SECANT_PU / np.maximum(reach_pu, 1e-5))
    grouped = np.pad(table, ((0, -len(table) % _GROUP), (0, 0))).reshape(-1, _GROUP, len(typical))
    slopes.table, slopes.reach_pu = np.ascontiguousarray(grouped.swapaxes(1, 2), slopes.table.dtype), reach_pu


@part
def predict(slopes: Slopes, branches: int, work: Work, moving: NDArray[np.uint32]) -> None:
    """Move `work.u` from the inputs that it belongs to, to `work.inputs`. `moving` is scratch."""
    table, reach_pu, u, changes = slopes.table, slopes.reach_pu, work.u, work.spare
    distance_pu = zero = full_like(u, 0.0)
    for k in range(len(reach_pu)):
        change = get_real(work.inputs, k) - get_real(u, 2 * branches + k)
        move_pu = absolute(change) * reach_pu[k]
        set_real(changes, k, where(move_pu > _LEAST_PU, change, zero))
        distance_pu = distance_pu + move_pu
    count = 0
    for k in range(len(reach_pu)):
        change = where(distance_pu <= _FARTHEST_PU, get_real(changes, k), zero)
        set_real(changes, count, change)
        moving[count] = k
        count += bits(absolute(change) > 0.0) != 0
    for group in range(len(table) if count else 0):
        first = _GROUP * group
        a, b, c, d = u[first], u[first + 1], u[first + 2], u[first + 3]
        for k in range(count):
            slope, change = table[group, moving[k]], get_real(changes, k)
            a, b = add_product(a, slope[0], change), add_product(b, slope[1], change)
            c, d = add_product(c, slope[2], change), add_product(d, slope[3], change)
        u[first], u[first + 1], u[first + 2], u[first + 3] = a, b, c, d


@part
def take_first_step(first_step: FirstStep, laws: Laws, ports: int, regulators: int, work: Work) -> None:
    """Move `work.u` as an iteration would, in the lanes whose taps have stayed as they were."""
    legs, table, u, currents = first_step.legs, first_step.table, work.u, work.spare
    if not len(legs):
        return
    moves = zero = full_like(u, 0.0)
    for k in range(ports, ports + regulators):
        moves = moves + absolute(get_real(work.inputs, k) - get_real(u, 2 * len(table) + k))
    for k in range(len(legs)):
        port = laws.branches[legs[k]].port
        change_kw = get_real(work.inputs, port) - get_real(u, 2 * len(table) + port)
        currents[k] = admittance(laws, legs[k], u[legs[k]]) * u[legs[k]] * where(moves > 0.0, zero, change_kw)
    for branch in range(len(table)):
        voltage = u[branch]
        for k in range(len(legs)):
            voltage = add_product(voltage, table[branch, np.uint64(k)], currents[k])
        u[branch] = voltage
