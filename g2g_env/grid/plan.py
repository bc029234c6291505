"""Lays a feeder and its ports out as the flat tables that the power-flow kernel reads."""

from collections.abc import Sequence
from dataclasses import astuple, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from g2g_env.grid.branches import GROUND, Branch, Law, zip_law
from g2g_env.grid.elimination import Pattern, analyse
from g2g_env.grid.engine import Complexes
from g2g_env.grid.feeder import Feeder
from g2g_env.grid.network import Matrix, Network
from g2g_env.grid.ports import Leg
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.commands import HIGHEST_TAP

NO_PORT = -1

_TERMS = ("nominal", "y_dead", "y_low", "i_low", "y_high", "z", "i", "p", "e")
BRANCH = np.dtype(
    [(field.name, np.complex128 if field.name in _TERMS else np.float64) for field in fields(Law)]
    + [("first_weight", np.float64), ("second_weight", np.float64)]
    + [("first", np.uint32), ("second", np.uint32), ("port", np.int32), ("unusual", np.int32)]
)
CHANGE = np.dtype([("slot", np.int64), ("cause", np.int64), ("value", np.complex128)])


class Plan(NamedTuple):
    """What every solve needs. Nodes are numbered as in `Pattern`."""

    branches: NDArray[Any]
    """Each law, with its nodes and their weights in the voltage across it. A port's law is for 1 kW."""
    outer: NDArray[Any]
    inner: NDArray[Any]
    first_inner: int
    nodes: int
    monitored: NDArray[np.uint32]
    base_taps: Ints
    accelerate: bool
    """Whether to extrapolate, which costs more than it saves where few iterations are needed."""
    error_pu: float
    """Iteration stops when the remaining error is estimated to be under this."""


class Assembly(NamedTuple):
    """What it takes to build and factorise a world's own matrix."""

    matrix: Complexes
    """(slots,), at the base taps."""
    source: Complexes
    updates: NDArray[Any]
    changes: NDArray[Any]
    """`matrix[slot] += value * causes[cause]`, for each port's kW and then two terms for each regulator."""
    tap_causes: Floats
    """(regulators, taps from the lowest, 2): how far 1 / ratio and 1 / ratio^2 are from the base case's."""


def make_plan(
    feeder: Feeder, legs: Sequence[Leg], ports: int, node_names: Sequence[str], band_pu: tuple[float, float]
) -> tuple[Plan, Assembly, Complexes]:
    """The tables, and each branch's voltage in the base case."""
    network = feeder.network
    index = {name: node for node, name in enumerate(network.nodes)}
    loads = _merged([branch for branch in network.branches if not branch.law.is_linear])
    attached = [_port_branch(leg, index, band_pu) for leg in legs]
    branches = [*loads, *attached]

    # The matrix holds what OpenDSS's does. Both then take the same path to a solution, which matters
    # where a load's law jumps at the edge of its band and leaves two.
    matrix = network.admittance_pu + network.stamp(network.branches)
    causes = [
        network.stamp([branch for branch, leg in zip(attached, legs, strict=True) if leg.port == port])
        for port in range(ports)
    ] + [term for terms in network.tap_terms for term in terms]
    loaded = {node for branch in branches for node in branch.nodes} - {GROUND}
    pattern = analyse(_neighbours([matrix, *causes]), loaded)

    values, source = np.zeros(len(pattern.slots), np.complex128), np.empty_like(network.source_pu)
    for slot, value in _by_slot(matrix, pattern):
        values[slot] = value
    source[pattern.position] = network.source_pu
    changes = [(slot, n, value) for n, cause in enumerate(causes) for slot, value in _by_slot(cause, pattern)]
    table = _table(branches, [NO_PORT] * len(loads) + [leg.port for leg in legs], network, pattern)
    by_node = np.argsort(table["first"], kind="stable")
    plan = Plan(
        table[by_node],
        pattern.outer,
        pattern.inner,
        pattern.first_inner,
        len(network.nodes),
        pattern.position[[index[name] for name in node_names]].astype(np.uint32),
        np.array(feeder.taps, np.int64),
        network.converges_slowly and not network.needs_tight_solves,
        1e-9 if network.needs_tight_solves else 1.5e-6,
    )
    assembly = Assembly(values, source, pattern.updates, np.array(changes, CHANGE), _tap_causes(feeder))
    return plan, assembly, np.asarray(network.incidence(branches) @ network.voltages_pu)[by_node]


def narrowed(plan: Plan) -> Plan:
    """The plan in single precision."""
    halves = {"float64": "float32", "complex128": "complex64"}
    dtype = np.dtype(
        [(name, halves.get(BRANCH[name].name, BRANCH[name].name)) for name in BRANCH.names or ()]
    )
    return plan._replace(branches=plan.branches.astype(dtype))


def _port_branch(leg: Leg, index: dict[str, int], band_pu: tuple[float, float]) -> Branch:
    first, second = (index[f"{leg.bus}.{phase}"] if phase else GROUND for phase in leg.phases)
    per_kw = complex(1, -leg.kvar_per_kw) * leg.share / 1e3
    return Branch((first, second), 1e3 * leg.rated_kv, zip_law(0, 0, per_kw, *band_pu))


def _merged(branches: Sequence[Branch]) -> list[Branch]:
    """Branches in parallel whose laws differ only in their terms add up to one."""
    blank: dict[str, Any] = dict.fromkeys(_TERMS, 0)
    merged: dict[Branch, Branch] = {}
    for branch in branches:
        key = replace(branch, law=replace(branch.law, **blank))
        if key in merged:
            sums = {term: getattr(branch.law, term) + getattr(merged[key].law, term) for term in _TERMS}
            branch = replace(branch, law=replace(branch.law, **sums))
        merged[key] = branch
    return list(merged.values())


def _table(branches: Sequence[Branch], ports: list[int], network: Network, pattern: Pattern) -> NDArray[Any]:
    records = []
    for branch, port in zip(branches, ports, strict=True):
        # A grounded end points at the other end, with no weight.
        first, second = branch.nodes
        weights = network.base_v[first], 0 if second == GROUND else -network.base_v[second]
        ends = pattern.position[[first, first if second == GROUND else second]]
        unusual = bool(branch.law.e or branch.law.cutoff)
        records.append((*astuple(branch.law), *np.divide(weights, branch.rated_v), *ends, port, unusual))
    return np.array(records, BRANCH)


def _neighbours(matrices: Sequence[Matrix]) -> list[set[int]]:
    graph = sparse.csr_array(sum((abs(matrix) for matrix in matrices[1:]), abs(matrices[0])))
    rows = np.split((graph := sparse.csr_array(graph + graph.T)).indices, graph.indptr[1:-1])
    return [set(row.tolist()) - {node} for node, row in enumerate(rows)]


def _by_slot(matrix: Matrix, pattern: Pattern) -> list[tuple[int, complex]]:
    entries = sparse.coo_array((matrix + matrix.T) / 2)
    rows, columns = pattern.position[entries.row].tolist(), pattern.position[entries.col].tolist()
    triples = zip(rows, columns, entries.data.tolist(), strict=True)
    return [(pattern.slots[row, column], value) for row, column, value in triples if row >= column and value]


def _tap_causes(feeder: Feeder) -> Floats:
    steps = range(-HIGHEST_TAP, HIGHEST_TAP + 1)
    causes = [
        [[each.ratio(tap) ** -power - each.base_ratio**-power for power in (1, 2)] for tap in steps]
        for each in feeder.tap_changers
    ]
    return np.array(causes, np.float64).reshape(-1, len(steps), 2)
