"""The multi-rate loop."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Generic, Self

import numpy as np
from typing_extensions import TypeVar

from g2g_env.errors import InputError
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.clock import Clock, common_tick, exact
from g2g_env.sim.commands import Command
from g2g_env.sim.components import Component, Device, GridBackend
from g2g_env.sim.controller import AnyController, BatchController, Controller, PerWorld, Plant
from g2g_env.sim.datacenter import DatacenterBackend
from g2g_env.sim.jit import use_threads
from g2g_env.sim.log import Log
from g2g_env.sim.scenario import Episode, Scenario

D = TypeVar("D", bound=DatacenterBackend, default=DatacenterBackend)
G = TypeVar("G", bound=GridBackend, default=GridBackend)


@dataclass(frozen=True)
class Snapshot:
    """A copy of all that changes in a simulation."""

    layout: tuple[object, ...]
    ticks: Ints
    time_s: Floats
    samples_kw: Floats
    states: list[Any]
    unbegun: frozenset[int]


class Simulation(Generic[D, G]):
    """Advances a datacenter, other devices, a grid and controllers, each at its own period.

    Within a tick the devices step first, then the grid, then the controllers, whose commands take
    effect on the next tick. The grid's ports are the datacenter's, then the other devices', in order.
    """

    def __init__(
        self,
        datacenter: D,
        grid: G,
        controllers: Sequence[AnyController[D, G]] = (),
        *,
        devices: Sequence[Device] = (),
        worlds: int = 1,
        threads: int = 1,
    ) -> None:
        if worlds < 1:
            raise InputError(f"A simulation needs at least 1 world; got {worlds}.")
        self.datacenter, self.grid, self.threads = datacenter, grid, threads
        self.worlds: Ints = np.arange(worlds, dtype=np.int64)
        self.log: Log | None = None
        self._unbegun = frozenset(range(worlds))
        powered: tuple[Device, ...] = (datacenter, *devices)
        _check_assembly(datacenter, grid, powered, controllers)
        steppers = [_stepper(controller, stream) for stream, controller in enumerate(controllers)]
        self._components: list[Component] = [*powered, grid, *steppers]
        self._routes = _routes(self._components)

        period = {id(c): exact(c.period_s, f"{type(c).__name__}.period_s") for c in self._components}
        tick_s = common_tick(period.values())
        sample_s = common_tick(period[id(c)] for c in (*powered, grid))
        self.clock = Clock(tick_s, worlds)
        self.plant = Plant(self.clock, datacenter, grid, powered)
        edges = np.cumsum([0, *(len(device.ports) for device in powered)]).tolist()
        self._devices = [
            (device, int(period[id(device)] / tick_s), slice(first, last))
            for device, first, last in zip(powered, edges, edges[1:], strict=False)
        ]
        self._controllers = [
            (stepper, int(period[id(stepper)] / tick_s), type(controller).__name__)
            for stepper, controller in zip(steppers, controllers, strict=True)
        ]
        self._grid_every = int(period[id(grid)] / tick_s)
        self._sample_every = int(sample_s / tick_s)
        self._samples_kw: Floats = np.zeros((self._grid_every // self._sample_every, worlds, edges[-1]))
        for component in self._components:
            component.threads = threads
            component.allocate(worlds)

    def reset(self, episodes: Sequence[Episode], worlds: Ints | None = None) -> None:
        """Start an episode in each of `worlds` (default: all), and step everything at its start time."""
        worlds = self.worlds if worlds is None else worlds
        if len(episodes) != len(worlds):
            raise InputError(f"{len(worlds)} worlds need as many episodes; got {len(episodes)}.")
        use_threads(self.threads)
        self.clock.set(worlds, np.array([episode.start_s for episode in episodes], np.int64))
        for component in self._components:
            component.reset(worlds, episodes)
        if self._unbegun:
            self._unbegun -= set(worlds.tolist())
        for device, _, ports in self._devices:
            device.step(self.clock, worlds)
            self._samples_kw[:, worlds, ports] = device.state.power_kw[worlds]
        self._step_grid(worlds)
        for controller, _, name in self._controllers:
            self._step_controller(controller, name, worlds)

    def tick(self, worlds: Ints | None = None) -> None:
        """Advance `worlds` (default: all) by one tick, the longest that divides every period."""
        clock, samples_kw = self.clock, self._samples_kw
        if worlds is None:
            worlds = self.worlds
        # The kernels check no bounds, and a world has no series until it is reset.
        if self._unbegun and not self._unbegun.isdisjoint(worlds.tolist()):
            raise InputError("A world has no episode yet: call reset() before tick().")
        clock.advance(worlds)
        for device, every, ports in self._devices:
            due = worlds if every == 1 else clock.due(every, worlds)
            if len(due):
                device.step(clock, due)
            if len(samples_kw) == 1:
                samples_kw[0, :, ports] = device.state.power_kw
            else:
                due = clock.due(self._sample_every, worlds)
                sample = (clock.ticks[due] // self._sample_every - 1) % len(samples_kw)
                samples_kw[sample, due, ports] = device.state.power_kw[due]
        due = worlds if self._grid_every == 1 else clock.due(self._grid_every, worlds)
        if len(due):
            self._step_grid(due)
        for controller, every, name in self._controllers:
            due = clock.due(every, worlds)
            if len(due):
                self._step_controller(controller, name, due)

    def send(self, command: Command, worlds: Ints | None = None, source: str = "user") -> None:
        """Hand a command to the component that accepts its type."""
        if worlds is None:
            worlds = self.worlds
        target = self._routes.get(type(command))
        if target is None:
            known = ", ".join(kind.__name__ for kind in self._routes)
            raise InputError(
                f"{source} sent {command!r}, which nothing here accepts. Valid commands: {known}."
            )
        target.apply(command, worlds)
        if self.log is not None:
            self.log.record_event(worlds, self.clock.time_s, source, type(command).__name__, command)

    def run(self, scenario: Scenario | None = None, *, seed: int = 0) -> Log:
        """Run a scenario to its end, world `i` with seed `seed + i`, and return the log."""
        scenario = Scenario() if scenario is None else scenario
        if not isinstance(scenario, Scenario):
            raise InputError(
                f"run takes a Scenario, which load_scenario reads from a file; got {scenario!r}."
            )
        if seed < 0:
            raise InputError(f"seed must not be negative; got {seed}.")
        log = self.log = Log()
        try:
            self.reset([Episode.whole(scenario, seed + world) for world in range(len(self.worlds))])
            for _ in range(int(scenario.duration_s / self.clock.tick_s)):
                self.tick()
        finally:
            self.log = None
        return log

    def get_state(self) -> Snapshot:
        """A copy of all that changes, for `set_state`."""
        states = [component.state for component in self._components]
        ticks, time_s = self.clock.ticks, self.clock.time_s
        return self._copy(Snapshot(self._layout(), ticks, time_s, self._samples_kw, states, self._unbegun))

    def set_state(self, snapshot: Snapshot) -> None:
        """Return to a snapshot of this simulation, or of one assembled alike. It can be used again."""
        if not isinstance(snapshot, Snapshot) or snapshot.layout != self._layout():
            raise InputError("This state is from a simulation with other components, periods or worlds.")
        copy = self._copy(snapshot)
        self.clock.ticks, self.clock.time_s, self._samples_kw = copy.ticks, copy.time_s, copy.samples_kw
        self._unbegun = copy.unbegun
        for component, state in zip(self._components, copy.states, strict=True):
            component.state = state

    def close(self) -> None:
        for component in self._components:
            component.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _layout(self) -> tuple[object, ...]:
        kinds = tuple(type(component).__name__ for component in self._components)
        names = (self.datacenter.deployment_names, self.grid.node_names, self.grid.ports)
        return (kinds, names, self.clock.tick_s, self._samples_kw.shape)

    def _copy(self, snapshot: Snapshot) -> Snapshot:
        # A controller may have kept hold of the plant, which must stay the live one.
        live = [self.plant, self.clock, *self._components]
        return deepcopy(snapshot, {id(part): part for part in live})

    def _step_grid(self, worlds: Ints) -> None:
        self.grid.step(self.clock, worlds, self._samples_kw)
        if self.log is not None:
            self.log.record_state(worlds, self.clock.time_s, self._components)
            failed = worlds[~self.grid.state.converged[worlds]]
            self.log.record_event(failed, self.clock.time_s, type(self.grid).__name__, "diverged")

    def _step_controller(self, controller: PerWorld | BatchController[D, G], name: str, worlds: Ints) -> None:
        if isinstance(controller, PerWorld):
            for row, world in enumerate(worlds.tolist()):
                for command in _commands(controller.step(self.plant, world)):
                    self.send(command, worlds[row : row + 1], name)
        else:
            for command in _commands(controller.step(self.plant, worlds)):
                self.send(command, worlds, name)


def _commands(returned: Iterable[Command] | Command | None) -> Iterable[Command]:
    return (returned,) if isinstance(returned, Command) else returned or ()


def _stepper(controller: AnyController[D, G], stream: int) -> PerWorld | BatchController[D, G]:
    if isinstance(controller, Controller):
        return PerWorld(controller, stream)
    if isinstance(controller, BatchController):
        return controller
    raise InputError(f"{controller!r} is neither a Controller nor a BatchController.")


def _check_assembly(
    datacenter: D, grid: G, devices: Sequence[Device], controllers: Sequence[AnyController[D, G]]
) -> None:
    if not isinstance(controllers, Sequence):
        raise InputError(f"controllers takes a list; got {controllers!r}.")
    parts = [(datacenter, DatacenterBackend), (grid, GridBackend), *((c, AnyController) for c in controllers)]
    for part, kind in parts:
        if not isinstance(part, kind):
            raise InputError(f"Expected an instance of {kind.__name__.removeprefix('Any')}; got {part!r}.")
    ports = tuple(port for device in devices for port in device.ports)
    if ports != grid.ports:
        raise InputError(f"The grid's ports {grid.ports} are not the devices' ports {ports}.")
    for controller in controllers:
        controller.check(datacenter, grid)


def _routes(components: Sequence[Component]) -> dict[type[Command], Component]:
    routes: dict[type[Command], Component] = {}
    for component in components:
        for kind in component.accepts:
            if routes.setdefault(kind, component) is not component:
                first, second = type(routes[kind]).__name__, type(component).__name__
                raise InputError(f"{first} and {second} both accept {kind.__name__}.")
    return routes
