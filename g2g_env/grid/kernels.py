"""The compiled entry points of the fast backend: they deal worlds into lanes, and blocks to threads."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from g2g_env.grid.base import Phasors
from g2g_env.grid.compiling import keyed_by_parts, part
from g2g_env.grid.engine import Complexes
from g2g_env.grid.lanes import abs_squared, collect, deal, rows, set_real, sqrt, width
from g2g_env.grid.plan import Assembly, Plan
from g2g_env.grid.powerflow import factorise, iterate
from g2g_env.grid.vectors import VECTOR_BYTES
from g2g_env.sim.arrays import Bools, Floats, Ints
from g2g_env.sim.commands import HIGHEST_TAP
from g2g_env.sim.jit import Threaded, inline, kernel, prange

WIDEST_BLOCK = VECTOR_BYTES // 4

Memory = NDArray[np.floating[Any]]
Batch = tuple[Floats, Ints, Phasors, Floats, Bools]
"""The ports' kW, then the state's taps, phasors, voltages and convergence, with a row for every world."""


def memory_for(plan: Plan, ports: int, threads: int, dtype: Any, own: Assembly | None = None) -> Memory:
    """(threads, floats) to work in; with `own`, there is room for a matrix in each lane."""
    count = ports + 2 * len(plan.branches) + plan.nodes + WIDEST_BLOCK
    count += max(len(plan.monitored) // 2, 4 * len(plan.branches) * plan.accelerate)
    if own is not None:
        count += len(own.matrix) + plan.nodes + len(plan.base_taps)
    return np.zeros((threads, 2 * count * VECTOR_BYTES // np.dtype(dtype).itemsize), dtype)


@part
def _solve_block(
    plan: Plan, factors: Any, idle: Any, stiff: bool, block: Ints, batch: Batch, memory: Memory
) -> None:
    power_kw, _, phasors, voltages_pu, converged = batch
    ports, branches, monitored = power_kw.shape[1], len(plan.branches), plan.monitored
    lanes_kw, u, last_u = rows(memory, 0), rows(memory, ports), rows(memory, ports + branches)
    x, magnitudes = rows(memory, ports + 2 * branches), rows(memory, ports + 2 * branches + plan.nodes)
    history = rows(memory, ports + 2 * branches + plan.nodes)  # done with before the magnitudes are taken
    deal(lanes_kw, power_kw, block)
    deal(u, phasors, block)
    solved = iterate(plan, factors, idle, stiff, lanes_kw, u, last_u, x, history) & ((1 << len(block)) - 1)
    for k in range(len(monitored)):
        set_real(magnitudes, k, sqrt(abs_squared(x[monitored[k]] + idle[monitored[k]])))
    collect(u, phasors, block, solved)
    collect(magnitudes, voltages_pu, block, solved)
    for lane in range(len(block)):
        converged[block[lane]] = solved >> lane & 1


@inline
def _share(worlds: Ints, thread: int, threads: int) -> Ints:
    """One thread's run of whole blocks."""
    size = -(-len(worlds) // (threads * WIDEST_BLOCK)) * WIDEST_BLOCK
    return worlds[np.int64(thread) * size :][:size]  # a parallel loop's index is unsigned


@part
def _solve_shared(
    plan: Plan, factors: Any, idle: Any, worlds: Ints, chosen: Ints, batch: Batch, memory: Memory
) -> int:
    _, taps, phasors, voltages_pu, converged = batch
    # Nothing below checks an index.
    if (taps.shape, phasors.shape, voltages_pu.shape) != (
        (len(converged), len(plan.base_taps)),
        (len(converged), len(plan.branches)),
        (len(converged), len(plan.monitored)),
    ):
        raise ValueError("The state is of another grid, with other nodes, loads or regulators.")
    count = 0
    for world in worlds:
        if not 0 <= world < len(converged):
            raise IndexError("There is no world of this number.")
        converged[world], chosen[count], moved = False, world, False
        for regulator in range(len(plan.base_taps)):
            moved |= taps[world, regulator] != plan.base_taps[regulator]
        count += not moved
    chosen = chosen[:count]
    for first in range(0, count, width(memory)):
        _solve_block(plan, factors, idle, False, chosen[first : first + width(memory)], batch, memory)
    left = 0
    for world in worlds:
        left += not converged[world]
    return left


@Threaded
@keyed_by_parts
def solve_at_base_taps(
    plan: Plan, factors: Any, idle: Any, worlds: Ints, batch: Batch, memory: Memory
) -> int:
    """Solve the worlds whose taps have not moved, with shared factors. Gives the number left unsolved."""
    left = 0
    for thread in prange(len(memory)):
        share = _share(worlds, thread, len(memory))
        left += _solve_shared(plan, factors, idle, share, np.empty_like(share), batch, memory[thread])
    return left


@part
def _solve_own(
    plan: Plan, assembly: Assembly, stiff: bool, worlds: Ints, causes: Floats, batch: Batch, memory: Memory
) -> None:
    slots, lanes = len(assembly.matrix), width(memory)
    factors, idle, lanes_causes = rows(memory, 0), rows(memory, slots), rows(memory, slots + plan.nodes)
    rest = memory[2 * lanes * (slots + plan.nodes) :]
    for first in range(0, len(worlds), lanes):
        block = worlds[first : first + lanes]
        deal(lanes_causes, causes, block)
        factorise(plan, assembly, lanes_causes, factors, idle)
        _solve_block(plan, factors, idle, stiff, block, batch, rest)


@Threaded
@keyed_by_parts
def solve_with_own_matrices(
    plan: Plan, assembly: Assembly, stiff: bool, worlds: Ints, batch: Batch, memory: Memory
) -> None:
    """Factorise each world's matrix at its own taps, and solve. `stiff` puts its ports in the matrix too."""
    power_kw, taps, _, _, _ = batch
    ports, terms = power_kw.shape[1], 2 * taps.shape[1]
    causes = np.empty((len(taps), ports + terms))
    for world in worlds:
        for port in range(ports):
            causes[world, port] = power_kw[world, port] if stiff else 0.0
        for term in range(terms):
            causes[world, ports + term] = assembly.tap_causes[
                term // 2, taps[world, term // 2] + HIGHEST_TAP, term % 2
            ]
    for thread in prange(len(memory)):
        share = _share(worlds, thread, len(memory))
        _solve_own(plan, assembly, stiff, share, causes, batch, memory[thread])


def factorise_base(plan: Plan, assembly: Assembly, ports: int) -> tuple[Complexes, Complexes]:
    """The factors and the idle voltages at the base taps."""
    slots = len(assembly.matrix)
    out = np.empty((1, slots + plan.nodes), np.complex128)
    _factorise_base(
        plan, assembly, memory_for(plan, ports, 1, np.float64, assembly)[0], np.zeros(1, np.int64), out
    )
    return out[0, :slots], out[0, slots:]


@kernel
@keyed_by_parts
def _factorise_base(plan: Plan, assembly: Assembly, memory: Memory, first: Ints, out: Complexes) -> None:
    factors, idle, no_causes = rows(memory, 0), rows(memory, len(assembly.matrix)), rows(memory, out.size)
    factorise(plan, assembly, no_causes, factors, idle)
    collect(factors, out, first, 1)
