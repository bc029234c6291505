"""The feeder as a tree that hangs from its source."""

from collections import defaultdict

from g2g_env.grid.feeder import Feeder


def parents(feeder: Feeder) -> dict[str, str | None]:
    """Each bus's neighbour toward the source, parents before their children. An island has its own root."""
    neighbours = defaultdict(list)
    for one, other in feeder.branches:
        neighbours[one].append(other)
        neighbours[other].append(one)
    parent: dict[str, str | None] = {}
    for root in (feeder.source_bus, *feeder.bus_phases):
        queue = [] if root in parent else [root]
        parent.setdefault(root, None)
        for bus in queue:
            children = [child for child in neighbours[bus] if child not in parent]
            parent.update(dict.fromkeys(children, bus))
            queue += children
    return parent


def regulator_of(feeder: Feeder) -> dict[str, int]:
    """For each node that has one, the position of the nearest regulator upstream on its phase."""
    own = {(bus, phase): i for i, (bus, phases) in enumerate(feeder.regulator_buses) for phase in phases}
    found: dict[str, int] = {}
    for bus, parent in parents(feeder).items():
        above = feeder.bus_phases.get(parent or "", ())
        for phase in feeder.bus_phases.get(bus, ()):
            # Below a service transformer the legs are numbered anew, but all hang from its one phase.
            regulator = own.get((bus, phase), found.get(f"{parent}.{above[0] if len(above) == 1 else phase}"))
            if regulator is not None:
                found[f"{bus}.{phase}"] = regulator
    return found
