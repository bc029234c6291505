"""The current-injection power flow, compiled, for a block of worlds at a time.

Each iteration turns the branches' voltages into the currents that the matrix does not account for,
and solves the matrix for new voltages. A lane that has converged is frozen while the others go on,
so no world's result depends on its neighbours.

Numba's disk cache follows this file's modification time alone: touch it after changing `lanes.py`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from g2g_env.grid.engine import Complexes
from g2g_env.grid.lanes import (
    WIDTH,
    Lanes,
    Rows,
    abs_squared,
    add_product,
    bits,
    exp,
    get_lane,
    real,
    rows,
    set_lane,
    spread,
    sqrt,
    where,
)
from g2g_env.grid.plan import NO_PORT, Assembly, Plan
from g2g_env.sim.arrays import Bools, Floats, Ints
from g2g_env.sim.commands import HIGHEST_TAP
from g2g_env.sim.jit import Threaded, inline, kernel, prange

_MOST_ITERATIONS = 200
_ERROR_PU = 1.5e-6
_LARGEST_LAST_STEP_PU = 1.5e-5
_SMALLEST_STEP_PU = 1e-7


@inline
def _powers(m: Lanes, a: float, b: float) -> tuple[Lanes, Lanes]:
    """m^a and m^b by series, to about 1e-8 for m from 0.5 to 2. The library's `pow` is not vectorised."""
    t = (m - 1.0) / (m + 1.0)
    series = spread(0.0)
    for odd in range(15, 0, -2):
        series = add_product(2.0 / odd, series, t * t)
    x, y = series * t * (a / 16), series * t * (b / 16)
    first = second = spread(1.0)
    for order in range(7, 0, -1):
        first, second = add_product(1.0, first, x * (1 / order)), add_product(1.0, second, y * (1 / order))
    for _ in range(4):
        first, second = first * first, second * second
    return first, second


@inline
def _admittance(law: Any, voltage: Lanes) -> Lanes:
    """A branch's admittance at this voltage, by the form in `branches.py`."""
    m = sqrt(abs_squared(voltage))
    inverse = 1.0 / m
    y = add_product(law.z, add_product(law.i, law.p, inverse), inverse)
    if law.unusual:
        watts, vars_ = _powers(m, law.a, law.b)
        y = y + watts * law.e.real + vars_ * (1j * law.e.imag)
    y = where(m > law.high, law.y_high, y)
    y = where(m <= law.low, add_product(law.y_low, law.i_low, inverse), y)
    if law.unusual and law.cutoff > 0:
        y = y / (1.0 + exp((law.cutoff - m) * 1000.0))
    return where(m <= law.dead, law.y_dead, y)


@inline
def _forward(entries: NDArray[Any], factors: Any, x: Rows) -> None:
    for k in range(len(entries)):
        entry = entries[k]
        x[entry.row] = add_product(x[entry.row], factors[entry.slot], x[entry.column])


@inline
def _backward(entries: NDArray[Any], factors: Any, x: Rows) -> None:
    for k in range(len(entries) - 1, -1, -1):
        entry = entries[np.uint64(k)]
        x[entry.column] = add_product(x[entry.column], factors[entry.slot], x[entry.row])


@inline
def _iterate(
    plan: Plan, factors: Any, source: Any, stiff: bool, power_kw: Rows, u: Rows, new: Rows, x: Rows
) -> int:
    """From the branch voltages in `new` to converged ones, with the nodes' in `x`. Gives `bits(converged)`.

    `factors` and `source` are arrays that all lanes share, or rows of lanes.
    """
    branches = plan.branches
    last_step = spread(0.0)
    converged = finished = last_step > 1.0
    for _ in range(_MOST_ITERATIONS):
        for node in range(np.uint64(plan.first_inner), np.uint64(plan.nodes)):
            x[node] = source[node]
        for k in range(len(branches)):
            branch = branches[k]
            u[k] = voltage = where(finished, u[k], new[k])
            held = branch.nominal if stiff or branch.port == NO_PORT else 0j
            current = (held - _admittance(branch, voltage)) * voltage
            if branch.port != NO_PORT:
                current = current * real(power_kw[branch.port])
            x[branch.first] = add_product(x[branch.first], current, branch.first_weight)
            if branch.second != branch.first:
                x[branch.second] = add_product(x[branch.second], current, branch.second_weight)

        _forward(plan.inner, factors, x)
        for node in range(np.uint64(plan.first_inner), np.uint64(plan.nodes)):
            x[node] = x[node] * factors[node]
        _backward(plan.inner, factors, x)

        step = total = spread(0.0)
        for k in range(len(branches)):
            branch = branches[k]
            new[k] = voltage = add_product(
                x[branch.first] * branch.first_weight, x[branch.second], branch.second_weight
            )
            change = abs_squared(voltage - u[k])
            step, total = where(change > step, change, step), total + change
        step = sqrt(step)
        # Steps shrink by a steady ratio r, so those still to come add up to step * r / (1 - r).
        near = (step * step <= (last_step - step) * _ERROR_PU) & (step <= _LARGEST_LAST_STEP_PU)
        finite = total <= 1e12
        converged = converged | ((near | (step <= _SMALLEST_STEP_PU)) & finite)
        finished, last_step = converged | ~finite, step
        if not bits(~finished):
            break

    for node in range(plan.first_inner):
        x[node] = spread(source[node] * factors[node])
    _backward(plan.outer, factors, x)
    return int(bits(converged))


@kernel
def _solve_block(
    plan: Plan,
    factors: Any,
    source: Any,
    stiff: bool,
    block: Ints,
    power_kw: Floats,
    phasors: Complexes,
    voltages_pu: Floats,
    converged: Bools,
    memory: Floats,
) -> None:
    """Solve up to `WIDTH` worlds. Spare lanes repeat the last one."""
    ports, branches = power_kw.shape[1], len(plan.branches)
    lanes_kw, u, new, x = (
        rows(memory, 0),
        rows(memory, ports),
        rows(memory, ports + branches),
        rows(memory, ports + 2 * branches),
    )
    for lane in range(WIDTH):
        world = block[min(lane, len(block) - 1)]
        for port in range(ports):
            set_lane(lanes_kw, port, lane, power_kw[world, port])
        for k in range(branches):
            set_lane(new, k, lane, phasors[world, k])

    solved = _iterate(plan, factors, source, stiff, lanes_kw, u, new, x)

    monitored = plan.monitored
    magnitudes = rows(memory, ports + 2 * branches + plan.nodes)
    for k in range(len(monitored)):
        magnitudes[k] = sqrt(abs_squared(x[monitored[k]]))
    for lane in range(len(block)):
        world = block[lane]
        converged[world] = solved >> lane & 1
        if converged[world]:
            for k in range(branches):
                phasors[world, k] = get_lane(new, k, lane)
            for k in range(len(monitored)):
                voltages_pu[world, k] = get_lane(magnitudes, k, lane).real


def rows_needed(plan: Plan, ports: int) -> int:
    """How many rows of lanes one thread works in, when the factors are shared."""
    return ports + 2 * len(plan.branches) + plan.nodes + len(plan.monitored) + 1


@kernel
def _solve_share(
    plan: Plan,
    factors: Complexes,
    source: Complexes,
    worlds: Ints,
    power_kw: Floats,
    taps: Ints,
    phasors: Complexes,
    voltages_pu: Floats,
    converged: Bools,
    memory: Floats,
) -> int:
    chosen, count = np.empty(len(worlds), np.int64), 0
    for world in worlds:
        if not -len(converged) <= world < len(converged):
            return len(worlds)
        converged[world], chosen[count] = False, world
        moved = False
        for regulator in range(len(plan.base_taps)):
            moved |= taps[world, regulator] != plan.base_taps[regulator]
        count += not moved
    for first in range(0, count, WIDTH):
        block = chosen[first : min(first + WIDTH, count)]
        _solve_block(
            plan, factors, source, np.bool_(0), block, power_kw, phasors, voltages_pu, converged, memory
        )
    left = 0
    for world in worlds:
        left += not converged[world]
    return left


@inline
def _share(worlds: Ints, thread: int, threads: int) -> Ints:
    """One thread's run of whole blocks."""
    size = -(-len(worlds) // (threads * WIDTH)) * WIDTH
    return worlds[thread * size : (thread + 1) * size]


@Threaded
def solve_at_base_taps(
    plan: Plan,
    factors: Complexes,
    source: Complexes,
    worlds: Ints,
    power_kw: Floats,
    taps: Ints,
    phasors: Complexes,
    voltages_pu: Floats,
    converged: Bools,
    memory: Floats,
) -> int:
    """Solve the worlds whose taps have not moved, with shared factors. Gives the number left unsolved.

    `memory` has a row for each thread.
    """
    left = 0
    for thread in prange(len(memory)):
        share = _share(worlds, np.int64(thread), len(memory))
        left += _solve_share(
            plan, factors, source, share, power_kw, taps, phasors, voltages_pu, converged, memory[thread]
        )
    return left


@kernel
def _factorise(plan: Plan, assembly: Assembly, causes: Rows, factors: Rows, source: Rows) -> None:
    """Leave 1 / D and -L in `factors`, and the sources' currents, carried to the inner nodes, in `source`."""
    for slot in range(len(assembly.matrix)):
        factors[slot] = assembly.matrix[slot]
    for change in assembly.changes:
        factors[change.slot] = add_product(factors[change.slot], change.value, real(causes[change.cause]))
    updates, k = assembly.updates, 0
    for pivot in range(plan.nodes):
        factors[pivot] = inverse = 1.0 / factors[pivot]
        while k < len(updates) and updates[k].pivot == pivot:
            update = updates[k]
            factors[update.target] = (
                factors[update.target] - factors[update.left] * inverse * factors[update.right]
            )
            k += 1
        source[pivot] = assembly.source[pivot]
    for entries in (plan.outer, plan.inner):
        for entry in entries:
            factors[entry.slot] = 0.0 - factors[entry.slot] * factors[entry.column]
    _forward(plan.outer, factors, source)


@kernel
def base_factors(
    plan: Plan, assembly: Assembly, memory: Floats, factors: Complexes, source: Complexes
) -> None:
    """Fill `factors` and `source` for the base taps. `memory` is all zeros."""
    own_factors, own_source = rows(memory, 0), rows(memory, len(factors))
    _factorise(plan, assembly, rows(memory, len(factors) + len(source)), own_factors, own_source)
    for slot in range(len(factors)):
        factors[slot] = get_lane(own_factors, slot, 0)
    for node in range(len(source)):
        source[node] = get_lane(own_source, node, 0)


@kernel
def _solve_own_share(
    plan: Plan,
    assembly: Assembly,
    stiff: bool,
    worlds: Ints,
    power_kw: Floats,
    taps: Ints,
    phasors: Complexes,
    voltages_pu: Floats,
    converged: Bools,
    memory: Floats,
) -> None:
    ports, slots, regulators = power_kw.shape[1], len(assembly.matrix), taps.shape[1]
    factors, source, causes = rows(memory, 0), rows(memory, slots), rows(memory, slots + plan.nodes)
    rest = memory[2 * WIDTH * (slots + plan.nodes + ports + 2 * regulators) :]
    for first in range(0, len(worlds), WIDTH):
        block = worlds[first : first + WIDTH]
        for lane in range(WIDTH):
            world = block[min(lane, len(block) - 1)]
            for port in range(ports):
                set_lane(causes, port, lane, power_kw[world, port] if stiff else 0.0)
            for term in range(2 * regulators):
                cause = assembly.tap_causes[term // 2, taps[world, term // 2] + HIGHEST_TAP, term % 2]
                set_lane(causes, ports + term, lane, cause)
        _factorise(plan, assembly, causes, factors, source)
        _solve_block(plan, factors, source, stiff, block, power_kw, phasors, voltages_pu, converged, rest)


@Threaded
def solve_with_own_matrices(
    plan: Plan,
    assembly: Assembly,
    stiff: bool,
    worlds: Ints,
    power_kw: Floats,
    taps: Ints,
    phasors: Complexes,
    voltages_pu: Floats,
    converged: Bools,
    memory: Floats,
) -> None:
    """Factorise each world's matrix at its own taps, and solve. `stiff` puts its ports in the matrix too."""
    for thread in prange(len(memory)):
        share = _share(worlds, np.int64(thread), len(memory))
        _solve_own_share(
            plan, assembly, stiff, share, power_kw, taps, phasors, voltages_pu, converged, memory[thread]
        )
