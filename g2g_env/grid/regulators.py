"""A feeder's tap changers, as OpenDSS holds them."""

from collections.abc import Iterable
from dataclasses import dataclass

from g2g_env.grid.engine import Engine, each
from g2g_env.sim.commands import HIGHEST_TAP, TAP_STEP_PU


@dataclass(frozen=True)
class Regulator:
    """A transformer whose `winding` has taps. `controls` names its enabled RegControl elements."""

    name: str
    winding: int
    controls: tuple[str, ...]
    bus: str
    phases: tuple[int, ...]
    base_ratio: float

    @property
    def base_tap(self) -> int:
        """The step nearest to the ratio that the feeder was loaded with."""
        return max(-HIGHEST_TAP, min(HIGHEST_TAP, tap_of(self.base_ratio)))

    def ratio(self, tap: int) -> float:
        """The winding's ratio at a step. The base step keeps a ratio that the file put between steps."""
        return self.base_ratio if tap == self.base_tap else 1 + TAP_STEP_PU * tap

    def select(self, engine: Engine) -> None:
        """Make the transformer and its winding active."""
        engine.Transformers.Name(self.name)
        engine.Transformers.Wdg(self.winding)

    def read_ratio(self, engine: Engine) -> float:
        """The ratio in OpenDSS."""
        self.select(engine)
        return float(engine.Transformers.Tap())

    def write_ratio(self, engine: Engine, ratio: float) -> None:
        """Set the ratio in OpenDSS, which would clip it to the winding's own range without a word."""
        self.select(engine)
        transformers = engine.Transformers
        transformers.MinTap(min(ratio, 1 - HIGHEST_TAP * TAP_STEP_PU))
        transformers.MaxTap(max(ratio, 1 + HIGHEST_TAP * TAP_STEP_PU))
        transformers.NumTaps(2 * HIGHEST_TAP)
        transformers.Tap(ratio)


def tap_of(ratio: float) -> int:
    """The step nearest to a ratio."""
    return round((ratio - 1) / TAP_STEP_PU)


def find_regulators(engine: Engine, also: Iterable[str] = ()) -> list[Regulator]:
    """The transformers that have a RegControl, and those named in `also`, whose second winding is taken."""
    present = set(each(engine.Transformers))
    windings: dict[str, int] = {}
    controls: dict[str, list[str]] = {}
    for control in engine.RegControls.AllNames() if engine.RegControls.Count() else ():
        engine.RegControls.Name(control)
        name = engine.RegControls.Transformer().lower()
        windings.setdefault(name, engine.RegControls.TapWinding())
        if engine.CktElement.Enabled():
            controls.setdefault(name, []).append(control)
    regulators = []
    for name in dict.fromkeys([*windings, *also]):
        if name in present:
            regulators.append(_describe(engine, name, windings.get(name, 2), tuple(controls.get(name, ()))))
    return regulators


def _describe(engine: Engine, name: str, winding: int, controls: tuple[str, ...]) -> Regulator:
    engine.Transformers.Name(name)
    engine.Transformers.Wdg(winding)
    element = engine.CktElement
    first = (winding - 1) * element.NumConductors()
    phases = element.NodeOrder()[first : first + element.NumPhases()]
    bus = element.BusNames()[winding - 1].partition(".")[0].lower()
    return Regulator(name, winding, controls, bus, tuple(map(int, phases)), float(engine.Transformers.Tap()))
