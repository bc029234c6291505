"""Sizes a task in a closed loop: estimate by power flows, check by simulation, and resize."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import compress, count, islice
from math import inf

import numpy as np

from g2g_env.benchmark.screening import LEAST_VIOLATION_PU_S
from g2g_env.errors import InputError
from g2g_env.grid import Feeder
from g2g_env.grid.band import LOW_PU
from g2g_env.hosting.draft import LEAST_SITE_KW, Draft, rounded
from g2g_env.hosting.gains import Rehearsal, ofo_gains
from g2g_env.hosting.limits import in_band
from g2g_env.hosting.reach import Reach, ReachGauge
from g2g_env.hosting.siting import Siting, Survey, carried_kw
from g2g_env.scenarios import Scenario, System
from g2g_env.scenarios.generator import draw_recipe
from g2g_env.sim.arrays import Bools

STUCK_SHARE = 0.1
"""A node is set aside if no batch size brings it into band for more than this share of the time."""
NEIGHBOUR_SHARE = 0.15
"""The effect of the PV, and of the varying load, against that of the datacenters."""
MOST_CURRENT_A = 3000.0
"""More than a distribution feeder's switchgear carries."""
SLOW_COST = 20_000
"""Beyond this cost of a power flow, an episode takes seconds, and few are run."""

_STEP, _MOST_STEPS = 0.04, 50
_SAMPLE = 32
_PLENTY_SHARE, _GOOD_SHARE, _LEAST_SHARE = 0.7, 0.5, 0.15
_MOST_LOST = 2 / 3
_MOST_SITINGS, _MOST_REHEARSALS = 3, 3

Report = Callable[[str], None]


class _UnfitError(Exception):
    """Why one siting gives no task."""


@dataclass(frozen=True)
class Design:
    """A task that has passed its rehearsal, and the evidence."""

    draft: Draft
    survey: Survey
    siting: Siting
    promising_share: float
    load_fills_gap: bool
    rehearsal: Rehearsal


@dataclass(frozen=True)
class _Estimate:
    draft: Draft
    """With every node monitored."""
    nodes: Sequence[str]
    reach: Reach
    kept: Bools
    share: float
    load_fills_gap: bool


def promising(reach: Reach, kept: Bools | slice = slice(None)) -> Bools:
    """(scenarios,): those that will very likely pass a library's screen, with these nodes monitored."""
    violation_pu_s = reach.violation_pu_s[:, kept].sum(axis=1)
    mendable = reach.beyond_pu_s[:, kept].sum(axis=1) < 0.2 * violation_pu_s
    likely: Bools = (violation_pu_s > 1.5 * LEAST_VIOLATION_PU_S) & mendable & (reach.failed_share == 0)
    return likely


def design_task(
    feeder: Feeder,
    buses: Sequence[str] = (),
    sites: int = 1,
    total_kw: float | None = None,
    *,
    threads: int = 1,
    report: Report = lambda stage: None,
) -> Design:
    """Place and size datacenters, PV and load so that violations occur and batch sizes can mend them."""
    live_pu = np.array(
        [
            pu
            for node, pu in zip(feeder.node_names, feeder.base_voltages_pu, strict=True)
            if node.rpartition(".")[0] != feeder.source_bus
        ]
    )
    if live_pu.max() < LOW_PU:
        raise InputError(
            f"{feeder.path}: no controllable task exists: every node is below the band with nothing attached "
            f"({live_pu.min():.3f} to {live_pu.max():.3f} pu), and a datacenter can only lower it. Check the "
            "loads and the voltage bases, or raise the source's voltage with --source-pu."
        )
    report("measuring the buses")
    survey, causes = Survey(feeder, buses, others=len(buses) < sites), []
    for siting in survey.sitings(buses, sites, total_kw)[:_MOST_SITINGS]:
        try:
            return _sized(survey, siting, total_kw, threads, report)
        except _UnfitError as cause:
            causes.append(f"at {', '.join(siting.shares)}, {cause}")
    raise InputError(
        f"{feeder.path}: no controllable task exists{' of this size' if total_kw else ''}: {causes[0]}"
    )


def _sized(survey: Survey, siting: Siting, total_kw: float | None, threads: int, report: Report) -> Design:
    if siting.edge_kw == inf:
        raise _UnfitError(
            "no load that the feeder can carry takes a node from inside the band to clearly below it. "
            "Check the base case with `g2g check`, or set the source's voltage with --source-pu."
        )
    for estimate in islice(_good_estimates(survey, siting, total_kw, report), _MOST_REHEARSALS):
        draft = _completed(estimate, siting)
        report(f"rehearsing {sum(draft.site_kw.values()) / 1e3:.3g} MW")
        system = draft.system()
        with closing(ReachGauge(system)) as gauge:
            drawn = candidates(system, _SAMPLE)
            scenarios = list(compress(drawn, promising(gauge.measure(drawn))))
            del scenarios[16 if gauge.cost <= SLOW_COST else 4 :]
        rehearsal = Rehearsal.of(system, scenarios, threads)
        if rehearsal.admitted_share >= 0.5 and (weights := rehearsal.weights()):
            draft = replace(draft, settings={"reward": weights, **draft.settings})
            return Design(draft, survey, siting, estimate.share, estimate.load_fills_gap, rehearsal)
    raise _UnfitError(
        "batch sizes move the voltages too little or too unevenly for OFO to mend the violations in "
        "simulation. Try another --bus or --mw."
    )


def _good_estimates(
    survey: Survey, siting: Siting, total_kw: float | None, report: Report
) -> Iterator[_Estimate]:
    """From the smallest up: sizes at which plenty of candidates are promising, or more than at the next."""
    best, cause = None, None
    try:
        for estimate in _estimates(survey, siting, total_kw, report):
            if best is None or estimate.share > best.share:
                best = estimate
            if best.share >= (_PLENTY_SHARE if best is estimate else _GOOD_SHARE):
                yield best
                best = None
    except _UnfitError as error:
        cause = error
    if best is not None and best.share >= _LEAST_SHARE:
        yield best
    if cause:
        raise cause


def _estimates(survey: Survey, siting: Siting, total_kw: float | None, report: Report) -> Iterator[_Estimate]:
    """Ever more load, from a little under the siting's edge. What a given size lacks, the varying load adds."""
    feeder, grid = survey.feeder, None
    base_pu = dict(zip(feeder.node_names, feeder.base_voltages_pu, strict=True))
    least_kw = LEAST_SITE_KW / min(siting.shares.values())
    most_kw = min(carried_kw(feeder, bus, MOST_CURRENT_A) / share for bus, share in siting.shares.items())
    load_kw = max(0.85 * siting.edge_kw, total_kw or least_kw)
    try:
        for step in count():
            size_kw = total_kw or load_kw
            if load_kw > max(most_kw, 2 * (total_kw or 0)):
                raise _UnfitError(
                    f"the feeder is too stiff: it takes {load_kw / 1e3:,.0f} MW or more to cause a violation "
                    f"that batch sizes can mend, which is over {MOST_CURRENT_A:,.0f} A. Check the impedances "
                    "of the source and the lines, or lower the source's voltage with --source-pu."
                )
            report(f"estimating {size_kw / 1e3:.3g} MW")
            draft = _drafted(survey, siting, size_kw, load_kw - size_kw)
            gauge = ReachGauge(system := draft.system(), grid)
            grid, reach = gauge.grid, gauge.measure(candidates(system, _SAMPLE))
            kept = reach.stuck_share <= STUCK_SHARE
            began_up = np.array([base_pu[node] >= LOW_PU for node in system.node_names])
            lost = began_up & ~kept & reach.below_pu_s.any(axis=0)
            if (
                reach.failed_share.mean() > STUCK_SHARE
                or lost.sum() > _MOST_LOST * began_up.sum()
                or step == _MOST_STEPS
            ):
                raise _UnfitError(_overdone(siting, size_kw, total_kw, step))
            share = float(promising(reach, kept).mean())
            yield _Estimate(draft, system.node_names, reach, kept, share, load_kw > size_kw)
            load_kw = size_kw * (1 + _STEP) if total_kw is None else load_kw + _STEP * size_kw
    finally:
        if grid is not None:
            grid.close()


def _overdone(siting: Siting, size_kw: float, total_kw: float | None, step: int) -> str:
    fitting = (
        f"About {1.2 * siting.edge_kw / 1e3:.2g} MW fits there; without --mw, the size is found for you."
    )
    if total_kw and total_kw < siting.edge_kw:
        return f"the batch sizes of {size_kw / 1e3:g} MW move the voltages too little to mend much. {fitting}"
    if total_kw:
        return f"{size_kw / 1e3:g} MW takes most nodes below the band, whatever the batch sizes. {fitting}"
    sizes = (
        "even the smallest datacenter"
        if step == 0
        else "a datacenter whose batch sizes move the voltages enough"
    )
    return (
        f"there is too little room above {LOW_PU} pu: {sizes} ({size_kw / 1e3:.2g} MW) takes most nodes below "
        "the band for good. Raise the source's voltage with --source-pu, or try another --bus."
    )


def _drafted(survey: Survey, siting: Siting, size_kw: float, further_kw: float) -> Draft:
    (load_bus, load_effect), (pv_bus, pv_effect) = (survey.neighbour(siting, share) for share in (0.85, 0.6))
    varying_kw = NEIGHBOUR_SHARE * size_kw
    spread = round(0.5 * varying_kw / (varying_kw + further_kw), 3)
    return Draft(
        survey.feeder,
        {bus: share * size_kw for bus, share in siting.shares.items()},
        pv_kw={pv_bus: rounded(varying_kw / pv_effect)},
        load_kw={load_bus: rounded((varying_kw + further_kw) / load_effect)},
        settings={"generator": {"pv_scale": (0.5, 1.5), "load_scale": (1 - spread, 1 + spread)}},
    )


def _completed(estimate: _Estimate, siting: Siting) -> Draft:
    """With the nodes set aside, and OFO's gains."""
    draft, reach, feeder = estimate.draft, estimate.reach, estimate.draft.feeder
    began_in = set(compress(feeder.node_names, in_band(feeder.base_voltages_pu)))
    aside = list(compress(estimate.nodes, ~estimate.kept))
    ignored = {
        "out of band with nothing attached": [node for node in aside if node not in began_in],
        "taken out of band by what is attached": [node for node in aside if node in began_in],
    }
    violation_pu_s = reach.violation_pu_s[promising(reach, estimate.kept)][:, estimate.kept]
    nodes = float(np.median(violation_pu_s.sum(axis=1) / violation_pu_s.max(axis=1)))
    gains = ofo_gains(
        sum(draft.site_kw.values()), len(draft.site_kw), siting.effect.drop_pu[siting.node], nodes
    )
    return replace(draft, ignored=ignored, settings={"ofo": gains, **draft.settings})


def candidates(system: System, number: int) -> list[Scenario]:
    """From the seeds of `train`, so that nothing is fitted to the other splits."""
    return [draw_recipe(system, seed).scenario(str(seed)) for seed in range(number)]
