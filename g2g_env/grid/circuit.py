"""Builds a feeder's circuit in OpenDSS and brings it to its base case."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from g2g_env.errors import InputError, unknown
from g2g_env.grid.engine import Engine, each, engine_error, voltages_v
from g2g_env.grid.regulators import Regulator, find_regulators
from g2g_env.grid.script import Statement

MOST_NODES = 200_000

_CONTROLS_OFF, _CONTROLS_STATIC = -1, 0
_TOO_MANY_CONTROL_ITERATIONS = 485
_BASE_TOLERANCE_PU = 1e-10
_ROUNDING_TOLERANCE_PU = 1e-7  # stiff switches can keep the last digits moving


@dataclass(frozen=True)
class Recipe:
    """All that decides a base case. Building it gives the same circuit every time, with no file read."""

    name: str
    statements: tuple[Statement, ...] = field(repr=False)
    taps: Mapping[str, int]
    source_pu: float | None


def build(engine: Engine, recipe: Recipe) -> tuple[list[Regulator], list[str]]:
    """Build and solve the base case, leaving the controls off. Returns its regulators, and notes."""
    notes: list[str] = []
    for statement in recipe.statements:
        _run(engine, statement, recipe.name)
    if not engine.Basic.NumCircuits():
        raise InputError(f"{recipe.name}: no circuit is defined. Give the master file, with `New Circuit`.")
    try:
        _check_size(engine, recipe.name)
        _check_bases(engine, recipe, notes)
        if recipe.source_pu is not None:
            engine.Text.Command(f"edit vsource.source pu={recipe.source_pu!r}")
        _settle(engine, recipe, notes)
        _solve_tightly(engine, recipe.name)
        return find_regulators(engine, recipe.taps), notes
    except engine_error() as error:
        raise InputError(f"{recipe.name}: OpenDSS cannot solve the base case: {_one_line(error)}") from None


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split())[:500]


def _run(engine: Engine, statement: Statement, name: str) -> None:
    if statement.text in ("solve", "calcvoltagebases") and engine.Basic.NumCircuits():
        _check_size(engine, name)
    try:
        engine.Text.Command(statement.text)
    except engine_error() as error:
        if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:  # they get another chance in `_settle`
            raise InputError(f"{statement.where}: OpenDSS says: {_one_line(error)}") from None


def _check_size(engine: Engine, name: str) -> None:
    engine.Text.Command("makebuslist")
    if (nodes := engine.Circuit.NumNodes()) > MOST_NODES:
        raise InputError(f"{name}: {nodes:,} nodes exceed the limit of {MOST_NODES:,}.")


def _check_bases(engine: Engine, recipe: Recipe, notes: list[str]) -> None:
    """Without bases, OpenDSS's per-unit values are volts; without a list, it picks from one of its own."""
    listed, calculated, by_bus = (
        any(statement.text.startswith(start) for statement in recipe.statements)
        for start in ("set voltagebases", "calcvoltagebases", "setkvbase")
    )
    if by_bus:
        return
    if not (listed and calculated):
        raise InputError(
            f"{recipe.name}: the voltage bases are missing. End the file with `Set VoltageBases=[...]`, "
            "listing its line-to-line kV levels, and `CalcVoltageBases`."
        )
    for index in range(engine.Circuit.NumBuses()):
        engine.Circuit.SetActiveBusi(index)
        if not engine.Bus.kVBase():
            notes.append(f"Bus {engine.Bus.Name()} came after CalcVoltageBases, so that was run again.")
            engine.Text.Command("calcvoltagebases")
            return


def _settle(engine: Engine, recipe: Recipe, notes: list[str]) -> None:
    """Hold the given taps, and let the feeder's own controls move the rest."""
    solution = engine.Solution
    regulators = {regulator.name: regulator for regulator in find_regulators(engine, recipe.taps)}
    for name, tap in recipe.taps.items():
        if name not in regulators:
            choices = find_regulators(engine) and regulators
            raise unknown("regulator", name, choices or each(engine.Transformers), f"{recipe.name}, taps")
        regulator = regulators[name]
        if not regulator.lowest_tap <= tap <= regulator.highest_tap:
            raise InputError(f"{recipe.name}, taps: {regulator.range_text}; got {tap!r}.")
        regulator.write_ratio(engine, regulator.step_ratio(tap))
    held = [control for name in recipe.taps for control in regulators[name].controls]
    solution.MaxIterations(max(solution.MaxIterations(), 200))
    if not solution.Converged():  # the file's own Solve may have left NaN behind
        engine.YMatrix.SolutionInitialized(False)
    if solution.ControlMode() != _CONTROLS_OFF:
        solution.ControlMode(_CONTROLS_STATIC)
        solution.MaxControlIterations(max(solution.MaxControlIterations(), 100))
        _enable(engine, held, False)
        try:
            engine.Text.Command("solve")
        except engine_error() as error:
            if error.args[0] != _TOO_MANY_CONTROL_ITERATIONS:
                raise
            notes.append("The feeder's controls keep hunting; they were stopped where they stood.")
        _enable(engine, held, True)
    solution.ControlMode(_CONTROLS_OFF)


def _enable(engine: Engine, controls: list[str], enabled: bool) -> None:
    for control in controls:
        engine.RegControls.Name(control)
        engine.CktElement.Enabled(enabled)


def _solve_tightly(engine: Engine, name: str) -> None:
    for tolerance in (_BASE_TOLERANCE_PU, _ROUNDING_TOLERANCE_PU):
        engine.Solution.Convergence(tolerance)
        engine.Text.Command("solve")
        if engine.Solution.Converged() and np.isfinite(voltages_v(engine)).all():
            return
    raise InputError(
        f"{name}: the base case does not converge, even with nothing attached. "
        "Look for loads that the feeder cannot carry, wrong kV ratings and parts with no path to ground."
    )


def hand_over_to_regulators(engine: Engine) -> None:
    """Turn the regulators' controls on, and leave capacitors, inverters and switches where they are."""
    others = ("capcontrol", "invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "swtcontrol")
    for name in engine.Circuit.AllElementNames():
        if name.partition(".")[0].lower() in (*others, "fuse", "relay", "recloser"):
            engine.Circuit.SetActiveElement(name)
            engine.CktElement.Enabled(False)
    engine.Solution.ControlMode(_CONTROLS_STATIC)
    engine.Solution.MaxControlIterations(100)
