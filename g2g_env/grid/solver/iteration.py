"""The current-injection iteration, with one world in each lane.

The *idle* voltages are those of the matrix alone. An iteration turns the branches' voltages into the
currents that the matrix does not account for, and solves for the change that they make to the idle
voltages. A lane that has converged is frozen while the others go on, so no world's result depends on
its neighbours.
"""

from dataclasses import dataclass

from g2g_env.grid.solver.lanes import Rows, abs_squared, bits, dot, full_like, sqrt, where
from g2g_env.grid.solver.laws import across, inject
from g2g_env.grid.solver.plan import Plan
from g2g_env.grid.solver.scratch import Work
from g2g_env.grid.solver.sweeps import run_sweep
from g2g_env.grid.solver.tail import substitute
from g2g_env.sim.jit import part
from g2g_env.sim.structs import Struct

_MOST_ITERATIONS = 200


@dataclass
class Convergence(Struct):
    error_pu: float
    """Iteration stops when the remaining error is estimated to be under this."""
    accelerate: bool
    """Whether to extrapolate, which costs more than it saves where few iterations are needed."""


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
def iterate(plan: Plan, convergence: Convergence, stiff: bool, work: Work) -> int:
    """Converge `work.u`, leave the nodes' changes in `work.x`, and give `bits(converged)`."""
    u, last_u, x = work.u, work.last_u, work.x
    branches, ends, series = plan.laws.branches, plan.laws.ends, plan.laws.series
    error_pu, accelerate = convergence.error_pu, convergence.accelerate and not stiff
    last_step = zero = full_like(x, 0.0)
    converged = finished = zero > 1.0
    for turn in range(_MOST_ITERATIONS):
        for node in range(plan.nodes):
            x[node] = zero
        for k in range(len(branches)):
            last_u[k] = voltage = where(finished, last_u[k], u[k])
            inject(branches[k], series, voltage, work.inputs, stiff, x)
        run_sweep(plan.forward, True, x)
        substitute(plan.tail, work.slots, x)
        for node in range(plan.tail.nodes):
            x[node] = x[node] + work.slots[node]
        run_sweep(plan.backward, False, x)

        step = total = zero
        for k in range(len(ends)):
            u[k] = voltage = across(ends[k], x)
            change = abs_squared(voltage - last_u[k])
            step, total = where(change > step, change, step), total + change
        step, finite = sqrt(step), total <= 1e12
        # Steps shrink by a steady ratio r, so those still to come add up to step * r / (1 - r).
        near = (step * step <= (last_step - step) * error_pu) & (step <= 4 * error_pu)
        if accelerate:  # the ratio then says little about the error
            near = step <= error_pu / 4
        rounding = step <= error_pu / 4  # such steps need not shrink
        converged = converged | ((near | rounding) & finite)
        finished, last_step = converged | ~finite, step
        if not bits(~finished):
            break
        if accelerate:
            _extrapolate(turn, len(branches), u, last_u, work.spare)
    return int(bits(converged))
