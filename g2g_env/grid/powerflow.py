"""The current-injection power flow, with one world in each lane.

The *idle* voltages are those of the matrix alone, where each load is its nominal impedance. An
iteration turns the branches' voltages into the currents that the matrix does not account for, and
solves for the change that they make to the idle voltages. A lane that has converged is frozen while
the others go on, so no world's result depends on its neighbours.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from g2g_env.grid.compiling import part
from g2g_env.grid.lanes import (
    Lanes,
    Rows,
    abs_squared,
    add_product,
    bits,
    dot,
    exp,
    full_like,
    get_real,
    sqrt,
    where,
)
from g2g_env.grid.plan import NO_PORT, Assembly, Plan

_MOST_ITERATIONS = 200


@part
def _powers(m: Lanes, a: float, b: float) -> tuple[Lanes, Lanes]:
    """m^a and m^b by series, to about 1e-7 for m from 0.5 to 2. The library's `pow` is not vectorised."""
    t = (m - 1.0) / (m + 1.0)
    series = full_like(m, 0.0)
    for odd in range(13, 0, -2):
        series = add_product(2.0 / odd, series, t * t)
    x, y = series * t * (a / 2), series * t * (b / 2)
    first = second = full_like(m, 1.0)
    for order in range(10, 0, -1):
        first, second = add_product(1.0, first, x * (1 / order)), add_product(1.0, second, y * (1 / order))
    return first * first, second * second


@part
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


@part
def _forward(entries: NDArray[Any], factors: Any, x: Rows) -> None:
    for k in range(len(entries)):
        entry = entries[k]
        x[entry.row] = add_product(x[entry.row], factors[entry.slot], x[entry.column])


@part
def _backward(entries: NDArray[Any], factors: Any, x: Rows) -> None:
    for k in range(len(entries) - 1, -1, -1):
        entry = entries[np.uint64(k)]
        x[entry.column] = add_product(x[entry.column], factors[entry.slot], x[entry.row])


@part
def factorise(plan: Plan, assembly: Assembly, causes: Rows, factors: Rows, idle: Rows) -> None:
    """Build each lane's matrix from its `causes`. Leave 1 / D and -L in `factors`, and solve for `idle`."""
    for slot in range(len(assembly.matrix)):
        factors[slot] = assembly.matrix[slot]
    for change in assembly.changes:
        factors[change.slot] = add_product(factors[change.slot], change.value, get_real(causes, change.cause))
    updates, k = assembly.updates, 0
    for pivot in range(plan.nodes):
        factors[pivot] = inverse = 1.0 / factors[pivot]
        while k < len(updates) and updates[k].pivot == pivot:
            update = updates[k]
            product = factors[update.left] * inverse * factors[update.right]
            factors[update.target] = factors[update.target] - product
            k += 1
        idle[pivot] = assembly.source[pivot]
    for entries in (plan.outer, plan.inner):
        for entry in entries:
            factors[entry.slot] = 0.0 - factors[entry.slot] * factors[entry.column]
        _forward(entries, factors, idle)
    for node in range(plan.nodes):
        idle[node] = idle[node] * factors[node]
    for entries in (plan.inner, plan.outer):
        _backward(entries, factors, idle)


@part
def _inject(branch: Any, voltage: Lanes, power_kw: Rows, stiff: bool, x: Rows) -> None:
    """Add to its nodes what a branch injects. With `stiff`, the matrix holds the ports' share too."""
    y = _admittance(branch, voltage)
    if stiff or branch.port == NO_PORT:
        y = y - branch.nominal
    if branch.port != NO_PORT:
        y = y * get_real(power_kw, branch.port)
    current = y * voltage
    x[branch.first] = add_product(x[branch.first], current, -branch.first_weight)
    if branch.second != branch.first:
        x[branch.second] = add_product(x[branch.second], current, -branch.second_weight)


@part
def _across(branch: Any, x: Rows, idle: Any) -> Lanes:
    voltage = (x[branch.first] + idle[branch.first]) * branch.first_weight
    if branch.second != branch.first:
        voltage = add_product(voltage, x[branch.second] + idle[branch.second], branch.second_weight)
    return voltage


@part
def _extrapolate(turn: int, branches: int, u: Rows, last_u: Rows, history: Rows) -> None:
    """Anderson acceleration: replace `u` by the mix of the last three results whose steps cancel best.

    `history` holds four rows for each branch: the two earlier results, each with its step.
    """
    aa = ab = bb = a_step = b_step = zero = full_like(u, 0.0)
    for k in range(branches if turn else 0):
        step = u[k] - last_u[k]
        a, b = step - history[4 * k + 1], step - history[4 * k + 3]
        aa, ab, bb = aa + dot(a, a), ab + dot(a, b), bb + dot(b, b)
        a_step, b_step = a_step + dot(a, step), b_step + dot(b, step)
    aa, bb = aa * 1.0001, bb * 1.0001  # keeps the solution small where a and b are parallel
    ab, b_step = ab / bb, b_step / bb
    first = (a_step - ab * b_step * bb) / (aa - ab * ab * bb)
    second = b_step - ab * first
    usable = first * first + second * second <= 100.0
    first, second = where(usable, first, zero), where(usable, second, zero)
    for k in range(branches):
        result, step = u[k], u[k] - last_u[k]
        earlier, earlier_step = (history[4 * k], history[4 * k + 1]) if turn else (result, step)
        if turn:
            u[k] = result - (result - earlier) * first - (result - history[4 * k + 2]) * second
        history[4 * k], history[4 * k + 1] = result, step
        history[4 * k + 2], history[4 * k + 3] = earlier, earlier_step


@part
def iterate(
    plan: Plan,
    factors: Any,
    idle: Any,
    stiff: bool,
    power_kw: Rows,
    u: Rows,
    last_u: Rows,
    x: Rows,
    history: Rows,
) -> int:
    """Converge the branch voltages `u`, leave the nodes' change in `x`, and give `bits(converged)`.

    `factors` and `idle` are arrays that all lanes share, or rows of lanes.
    """
    branches, first_inner, nodes = plan.branches, np.uint64(plan.first_inner), np.uint64(plan.nodes)
    error_pu, accelerate = plan.error_pu, plan.accelerate and not stiff
    last_step = zero = full_like(x, 0.0)
    converged = finished = zero > 1.0
    for turn in range(_MOST_ITERATIONS):
        for node in range(first_inner, nodes):
            x[node] = zero
        for k in range(len(branches)):
            last_u[k] = voltage = where(finished, last_u[k], u[k])
            _inject(branches[k], voltage, power_kw, stiff, x)
        _forward(plan.inner, factors, x)
        for node in range(first_inner, nodes):
            x[node] = x[node] * factors[node]
        _backward(plan.inner, factors, x)

        step = total = zero
        for k in range(len(branches)):
            u[k] = voltage = _across(branches[k], x, idle)
            change = abs_squared(voltage - last_u[k])
            step, total = where(change > step, change, step), total + change
        step, finite = sqrt(step), total <= 1e12
        # Steps shrink by a steady ratio r, so those still to come add up to step * r / (1 - r).
        near = (step * step <= (last_step - step) * error_pu) & (step <= 10 * error_pu)
        if accelerate:  # the ratio then says little about the error
            near = step <= error_pu / 2
        rounding = step <= error_pu / 4  # such steps need not shrink
        converged = converged | ((near | rounding) & finite)
        finished, last_step = converged | ~finite, step
        if not bits(~finished):
            break
        if accelerate:
            _extrapolate(turn, len(branches), u, last_u, history)

    for node in range(first_inner):
        x[node] = zero
    _backward(plan.outer, factors, x)
    return int(bits(converged))
