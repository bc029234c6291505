"""The nonlinear half of an iteration: from the branches' voltages to the currents that the matrix lacks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import DTypeLike, NDArray

from g2g_env.grid.branches import GROUND, Branch, Law
from g2g_env.grid.engine import Complexes
from g2g_env.grid.network import Network
from g2g_env.grid.solver.lanes import (
    Lanes,
    Rows,
    abs_squared,
    add_product,
    bits,
    exp,
    full_like,
    get_real,
    inverse_sqrt,
    times_by_part,
    where,
)
from g2g_env.sim.jit import part
from g2g_env.sim.structs import Struct

NO_PORT = -1
_NO_SERIES = -1
_TERMS = ("nominal", "y_dead", "y_low", "i_low", "y_high", "z", "i", "p", "e")
_SERIES_RANGE_PU = (0.3, 3.0)
_SERIES_ERROR = 1e-9


@dataclass
class Laws(Struct):
    """Each branch's `Law`, less what the matrix holds of it, as a current into its first node."""

    branches: NDArray[Any]
    """The edges of the band are squared. A port's law is for 1 kW."""
    ends: NDArray[Any]
    """A branch's voltage is `idle` plus its nodes' changes, weighted. A grounded one has one node."""
    series: NDArray[Any]
    """(kinds, terms): m^a + j m^b as a polynomial in 1 / m - `centre`, from the highest power down."""


def merged(branches: Sequence[Branch]) -> list[Branch]:
    """Branches in parallel whose laws differ only in their terms add up to one."""
    blank: dict[str, Any] = dict.fromkeys(_TERMS, 0)
    found: dict[Branch, Branch] = {}
    for branch in branches:
        key = replace(branch, law=replace(branch.law, **blank))
        if key in found:
            sums = {term: getattr(branch.law, term) + getattr(found[key].law, term) for term in _TERMS}
            branch = replace(branch, law=replace(branch.law, **sums))
        found[key] = branch
    return list(found.values())


def make_laws(
    network: Network,
    branches: Sequence[Branch],
    ports: Sequence[int],
    position: dict[int, int],
    idle_pu: Complexes,
    dtype: DTypeLike,
) -> Laws:
    """The matrix holds each load's `nominal`, and nothing of the ports."""
    kinds = list(dict.fromkeys(_kind(branch.law) for branch in branches if branch.law.e))
    laws, ends = [], []
    for branch, port, idle in zip(branches, ports, network.incidence(branches) @ idle_pu, strict=True):
        law, (first, second) = branch.law, branch.nodes
        weight = network.base_v[first] / branch.rated_v
        ratio = 0 if second == GROUND else -network.base_v[second] / network.base_v[first]
        nodes = position[first], position[first if second == GROUND else second]
        held = law.nominal if port == NO_PORT else 0
        terms = [getattr(law, term) - (held if term[0] in "yz" else 0) for term in _TERMS]
        kind = kinds.index(_kind(law)) if law.e else _NO_SERIES
        edges = np.square([law.dead, law.low, law.high])
        laws.append(
            (
                *nodes,
                port,
                kind,
                *edges,
                ratio,
                np.mean(_kind(law)[2:]),
                law.cutoff,
                *np.multiply(terms, -weight),
            )
        )
        ends.append((*nodes, weight, weight * ratio, idle))
    real = np.finfo(np.dtype(dtype)).dtype
    nodes_fields = [("first", np.uint32), ("second", np.uint32)]
    law_fields = [
        *nodes_fields,
        *((name, np.int32) for name in ("port", "kind")),
        *((name, real) for name in ("dead", "low", "high", "second_share", "centre", "cutoff")),
        *((name, dtype) for name in _TERMS),
    ]
    end_fields = [*nodes_fields, ("first_weight", real), ("second_weight", real), ("idle", dtype)]
    return Laws(np.array(laws, law_fields), np.array(ends, end_fields), _series(kinds).astype(dtype))


def _kind(law: Law) -> tuple[float, float, float, float]:
    """The exponents, and the range of 1 / m in which they apply."""
    lowest = min(max(law.dead, law.low, _SERIES_RANGE_PU[0]), _SERIES_RANGE_PU[1] - 0.01)
    return law.a, law.b, 1 / max(min(law.high, _SERIES_RANGE_PU[1]), lowest + 0.01), 1 / lowest


def _series(kinds: list[tuple[float, float, float, float]]) -> Complexes:
    """The library's `pow` is not vectorised. In the usual band of 5%, six terms do."""
    found = []
    for a, b, *span in kinds:
        fit = Chebyshev.interpolate(lambda r, a, b: r**-a + 1j * r**-b, 40, span, (a, b)).trim(_SERIES_ERROR)
        found.append(fit.convert(span, Polynomial, np.subtract(span, np.mean(span))).coef)
    table = np.zeros((len(found), max(map(len, found), default=0)), np.complex128)
    for row, terms in zip(table, found, strict=True):
        row[-len(terms) :] = terms[::-1]
    return table


@part
def _admittance(law: Any, series: NDArray[Any], voltage: Lanes) -> Lanes:
    """By the form in `branches.py`."""
    square = abs_squared(voltage)
    inverse = inverse_sqrt(square)
    y = add_product(law.z, add_product(law.i, law.p, inverse), inverse)
    if law.kind != _NO_SERIES:
        kind, offset = np.uint64(law.kind), inverse - law.centre
        powers = full_like(square, 0.0) + series[kind, 0]
        for term in range(1, series.shape[1]):
            powers = add_product(series[kind, np.uint64(term)], powers, offset)
        y = y + times_by_part(powers, law.e)
    y = where(square > law.high, law.y_high, y)
    y = where(square <= law.low, add_product(law.y_low, law.i_low, inverse), y)
    if law.cutoff > 0:
        y = (y + law.nominal) / (1.0 + exp((law.cutoff - square * inverse) * 1000.0)) - law.nominal
    dead = square <= law.dead
    if bits(dead):
        y = where(dead, law.y_dead, y)
    return y


@part
def inject(law: Any, series: NDArray[Any], voltage: Lanes, power_kw: Rows, stiff: bool, x: Rows) -> None:
    """Add a branch's current to its nodes. With `stiff`, the matrix holds the ports' `nominal` too."""
    y = _admittance(law, series, voltage)
    if law.port != NO_PORT:
        y = (y - law.nominal if stiff else y) * get_real(power_kw, law.port)
    if law.second == law.first:
        x[law.first] = add_product(x[law.first], y, voltage)
    else:
        current = y * voltage
        x[law.first] = x[law.first] + current
        x[law.second] = add_product(x[law.second], current, law.second_share)


@part
def across(ends: Any, x: Rows) -> Lanes:
    """A branch's voltage, from its nodes' changes."""
    voltage = add_product(ends.idle, x[ends.first], ends.first_weight)
    if ends.second != ends.first:
        voltage = add_product(voltage, x[ends.second], ends.second_weight)
    return voltage
