"""Loads a feeder from OpenDSS files."""

import hashlib
import math
from collections.abc import Mapping
from numbers import Real
from pathlib import Path

import numpy as np

from g2g_env.errors import InputError
from g2g_env.grid import engine as engines
from g2g_env.grid.circuit import Recipe, build
from g2g_env.grid.feeder import Feeder
from g2g_env.grid.meters import Meter
from g2g_env.grid.network import Network, read_network
from g2g_env.grid.script import Script, read_script
from g2g_env.grid.sources import Sources

ENERGISED_PU = 0.4
"""An open conductor picks up some voltage from its neighbours, but less than this."""

_MOST_CACHED = 16
_cache: dict[tuple[object, ...], tuple[Sources, Feeder]] = {}


def load_feeder(
    path: Path | str, *, taps: Mapping[str, int] | None = None, source_pu: float | None = None
) -> Feeder:
    """Load the feeder whose OpenDSS master file is `path`, and solve its base case.

    `taps` holds regulators, by their transformers' names, at whole steps of their own range. Other taps
    and the capacitors stay where the feeder's own controls settle. `source_pu` replaces the source's
    voltage. The result is reused for as long as the files' content stays the same.
    """
    path = Path(path).resolve()
    if not path.is_file():
        raise InputError(f"{path}: there is no such feeder file. Give the OpenDSS master file.")
    steps = _checked_taps(taps or {}, path)
    if source_pu is not None and not (isinstance(source_pu, Real) and 0.5 <= source_pu <= 1.5):
        raise InputError(f"{path}: source_pu must be from 0.5 to 1.5; got {source_pu!r}.")
    key = (path, tuple(steps.items()), source_pu)
    cached = _cache.pop(key, None)
    if cached is None or not cached[0].unchanged():
        with engines.borrowed() as engine:
            script = read_script(path, engine)
            recipe = Recipe(str(path), tuple(script.statements), steps, source_pu and float(source_pu))
            cached = script.sources, _solved(engine, path, script, recipe)
    _cache[key] = cached
    for oldest in list(_cache)[:-_MOST_CACHED]:
        _cache.pop(oldest, None)
    return cached[1]


def _checked_taps(taps: Mapping[str, int], path: Path) -> dict[str, int]:
    steps = {}
    for name, tap in taps.items():
        if isinstance(tap, bool) or not isinstance(tap, Real) or not float(tap).is_integer():
            raise InputError(f"{path}, taps: {name!r} needs a whole step; got {tap!r}.")
        steps[str(name).lower().removeprefix("transformer.")] = int(tap)
    return dict(sorted(steps.items()))


def _solved(engine: engines.Engine, path: Path, script: Script, recipe: Recipe) -> Feeder:
    regulators, notes = build(engine, recipe)
    engine.Vsources.Name("source")
    source_bus = engine.CktElement.BusNames()[0].partition(".")[0].lower()
    frequency_hz = float(engine.Solution.Frequency())
    all_nodes = [name.lower() for name in engine.Circuit.AllNodeNames()]
    network = read_network(engine, regulators)

    _check_bases_fit(engine, network, path)
    voltages_pu = _energised(network, all_nodes, source_bus, path, notes)
    bus_phases: dict[str, tuple[int, ...]] = {}
    for node in voltages_pu:
        bus, _, phase = node.rpartition(".")
        bus_phases[bus] = (*bus_phases.get(bus, ()), int(phase))
    base_v = {node.rpartition(".")[0]: base for node, base in zip(network.nodes, network.base_v, strict=True)}
    base_voltages_pu = np.array(list(voltages_pu.values()))
    base_voltages_pu.setflags(write=False)
    content = repr(([statement.text for statement in recipe.statements], recipe.taps, recipe.source_pu))
    return Feeder(
        path=path,
        digest=hashlib.sha256(content.encode()).hexdigest(),
        node_names=tuple(voltages_pu),
        meters={node: Meter(node, None, float(base_v[node.rpartition(".")[0]])) for node in voltages_pu},
        source_bus=source_bus,
        bus_phases=bus_phases,
        base_voltages_pu=base_voltages_pu,
        base_kv={bus: float(base_v[bus]) / 1e3 for bus in bus_phases},
        coordinates={bus: script.coordinates[bus] for bus in bus_phases if bus in script.coordinates},
        frequency_hz=frequency_hz,
        notes=(*script.notes, *notes),
        tap_changers=tuple(regulators),
        recipe=recipe,
        network=network,
    )


def _check_bases_fit(engine: engines.Engine, network: Network, path: Path) -> None:
    """OpenDSS gives a bus the nearest base in the list, however far off that is."""
    highest: dict[str, tuple[float, float]] = {}
    for node, pu, base_v in zip(network.nodes, abs(network.voltages_pu), network.base_v, strict=True):
        bus = node.rpartition(".")[0]
        highest[bus] = max(highest.get(bus, (0, 0)), (pu, pu * base_v / 1e3))
    # A grounded corner of a delta puts the other two at sqrt(3).
    misfits = [bus for bus, (pu, _) in highest.items() if pu > math.sqrt(3) + 0.2]
    for _ in engines.each(engine.Transformers):
        for winding, terminal in enumerate(engine.CktElement.BusNames(), 1):
            engine.Transformers.Wdg(winding)
            pu, kv = highest.get(bus := terminal.partition(".")[0].lower(), (0, 0))
            if pu < ENERGISED_PU and kv > engine.Transformers.kV() / 2:
                misfits.append(bus)
    if misfits:
        raise InputError(
            f"{path}: bus {misfits[0]} is at {highest[misfits[0]][0]:.3g} pu, so its voltage base is "
            "missing. List every line-to-line kV level in `Set VoltageBases=[...]`, then `CalcVoltageBases`."
        )


def _energised(
    network: Network, all_nodes: list[str], source_bus: str, path: Path, notes: list[str]
) -> dict[str, float]:
    """The voltage of each live phase conductor, by bus and then by phase."""
    solved = dict(zip(network.nodes, abs(network.voltages_pu).tolist(), strict=True))
    buses = dict.fromkeys(node.rpartition(".")[0] for node in all_nodes)
    present = set(all_nodes)
    phases = [node for bus in buses for phase in "123" if (node := f"{bus}.{phase}") in present]
    live = {node: solved[node] for node in phases if solved.get(node, 0) > ENERGISED_PU}
    if all(node.rpartition(".")[0] == source_bus for node in live):
        raise InputError(
            f"{path}: the base case is dead: no bus beyond the source, {source_bus!r}, has a voltage. "
            "Check the source's bus, kV and pu, the first line or transformer, and the voltage bases."
        )
    if dead := [node for node in phases if node not in live]:
        notes.append(f"Left out {len(dead)} node(s) with no voltage, such as {', '.join(dead[:5])}.")
    if odd := [node for node, voltage in live.items() if not 0.8 < voltage < 1.2]:
        notes.append(f"{len(odd)} node(s) are outside 0.8-1.2 pu, such as {odd[0]}: check the voltage bases.")
    return live
