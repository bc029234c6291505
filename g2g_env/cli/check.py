"""`g2g check`: load a system file, report what it holds, and draw its feeder."""

import argparse
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from g2g_env.errors import InputError
from g2g_env.files.text import write_atomic
from g2g_env.grid import UnsupportedFeederError
from g2g_env.grid.band import HIGH_PU, LOW_PU
from g2g_env.scenarios import Scenario, System, load_library, load_scenario, load_system
from g2g_env.sim import Episode
from g2g_env.sim.arrays import Floats

_MOST_NOTES = 12


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        "g2g check",
        description="Load a system file, report its contents, its voltages and the backend that will run, "
        "and draw the feeder with the datacenters on.",
        epilog="example: g2g check my_system.yaml --scenario my_scenario.yaml",
    )
    parser.add_argument("system", help="a system file, or a built-in system such as ieee13-1dc")
    parser.add_argument("--scenario", type=Path, help="check a scenario file too, and draw its first moment")
    parser.add_argument(
        "--out",
        type=Path,
        help="the picture, PNG, SVG or PDF (default: SYSTEM-feeder.png, or a free name like it)",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace the picture if it exists")
    args = parser.parse_args(argv)
    if args.out and args.out.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--out {args.out}: the picture's name must end in .png, .svg or .pdf.")
    if args.out and args.out.exists() and not args.overwrite:
        raise InputError(f"{args.out} exists. Name a new file, or pass --overwrite.")

    system = load_system(args.system)
    scenario = load_scenario(args.scenario) if args.scenario else Scenario()
    print("\n".join(_contents(system)))
    voltages_pu, backend = _solve(system, scenario)
    base_pu = dict(zip(system.feeder.node_names, system.feeder.base_voltages_pu, strict=True))
    print(f"Backend      {backend}")
    print(f"Base case    {_spread(system, np.array([base_pu[node] for node in system.node_names]))}")
    print(f"With sites   {_spread(system, voltages_pu)}")
    picture = args.out or _free_name(f"{system.name}-feeder", args.overwrite)
    _draw(system, voltages_pu, picture)
    print(f"Picture      {picture}")
    return 0


def _contents(system: System) -> Iterator[str]:
    feeder = system.feeder
    yield f"Feeder       {feeder.path}"
    yield (
        f"             {len(feeder.bus_phases)} buses, {len(feeder.node_names)} nodes "
        f"({len(system.node_names)} monitored), {feeder.frequency_hz:g} Hz, source at {feeder.source_bus}"
    )
    taps = ", ".join(f"{name} {tap:+d}" for name, tap in zip(feeder.regulators, feeder.taps, strict=True))
    yield f"Taps         {taps or 'no regulators'}"
    yield from (f"Note         {note}" for note in feeder.notes[:_MOST_NOTES])
    if len(feeder.notes) > _MOST_NOTES:
        yield f"Note         and {len(feeder.notes) - _MOST_NOTES} more"
    for site, zone in zip(system.sites, system.zones, strict=True):
        served = [deployment for deployment in system.deployments if deployment.site == site.name]
        used = sum(deployment.replicas * deployment.gpus_per_replica for deployment in served)
        yield (
            f"{site.name:<12} bus {site.bus} ({len(feeder.bus_phases[site.bus])}-phase, "
            f"{feeder.base_kv[site.bus]:.3g} kV to neutral), {site.base_kw:g} kW base, "
            f"{used} of {site.gpus} GPUs, zone of {len(zone)} nodes"
        )
        for d in served:
            limits = f"batch {d.ladder[0]}-{d.ladder[-1]}, ITL target {d.itl_target_s * 1000:g} ms"
            yield f"             {d.replicas} x {d.model}, {limits}"
    for label, nominal_kw in (("PV", system.pv_kw), ("Loads", system.load_kw)):
        if nominal_kw:
            yield f"{label:<12} {', '.join(f'{kw:g} kW at {bus}' for bus, kw in nominal_kw.items())}"
    yield from (
        f"Storage      {b.name} at {b.bus}, {b.power_kw:g} kW, {b.energy_kwh:g} kWh" for b in system.batteries
    )
    if system.library is None:
        yield "Scenarios    generated, unscreened; `g2g scenarios` builds a screened library"
    else:
        sizes = ", ".join(
            f"{len(recipes)} {split}" for split, recipes in load_library(system).recipes.items()
        )
        yield f"Scenarios    {sizes}"


def _solve(system: System, scenario: Scenario) -> tuple[Floats, str]:
    try:
        simulation, backend = (
            system.simulation(grid="fast"),
            "fast for training and vector envs, opendss for gym.make",
        )
    except UnsupportedFeederError as error:
        simulation, backend = system.simulation(grid="opendss"), f"opendss only. {error}"
    with simulation:
        simulation.reset([Episode.whole(scenario)])
        if not simulation.grid.state.converged[0]:
            raise InputError(
                f"{system.name}: the power flow does not converge with the datacenters on. Make them smaller."
            )
        return np.array(simulation.grid.state.voltages_pu[0]), backend


def _spread(system: System, voltages_pu: Floats) -> str:
    lowest, highest = voltages_pu.argmin(), voltages_pu.argmax()
    outside = int(((voltages_pu < LOW_PU) | (voltages_pu > HIGH_PU)).sum())
    return (
        f"{voltages_pu[lowest]:.4f} pu at {system.node_names[lowest]} to {voltages_pu[highest]:.4f} pu at "
        f"{system.node_names[highest]}; {outside} nodes out of band"
    )


def _free_name(stem: str, overwrite: bool) -> Path:
    path, copy = Path(f"{stem}.png"), 1
    while path.exists() and not overwrite:
        copy += 1
        path = Path(f"{stem}-{copy}.png")
    return path


def _draw(system: System, voltages_pu: Floats, path: Path) -> None:
    from matplotlib.figure import Figure

    from g2g_env.envs.feeder_map import FeederMap, plain

    figure, image = Figure(figsize=(9, 7), dpi=110, layout="constrained"), io.BytesIO()
    FeederMap(figure.subplots(), system).show(voltages_pu)
    figure.suptitle(plain(f"{system.name}, with the datacenters on"))
    figure.savefig(image, format=path.suffix[1:].lower())
    write_atomic(path, image.getvalue())
