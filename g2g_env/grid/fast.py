"""The batched backend: OpenDSS's power flow, for all worlds at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from g2g_env.errors import InputError
from g2g_env.grid import powerflow
from g2g_env.grid.base import FeederGrid, FeederState
from g2g_env.grid.feeder import Feeder
from g2g_env.grid.lanes import WIDTH
from g2g_env.grid.plan import make_plan
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.clock import Period
from g2g_env.sim.commands import HIGHEST_TAP
from g2g_env.sim.jit import use_threads
from g2g_env.sim.layout import Port

_BASE_AGREEMENT_PU = 3e-6


class UnsupportedFeederError(InputError):
    """The feeder holds something that `FastGrid` does not model. `OpenDSSGrid` runs it."""


class FastGrid(FeederGrid):
    """Solves the circuit that OpenDSS compiled, in compiled code, within 1e-5 pu of OpenDSS."""

    def __init__(
        self,
        feeder: Feeder,
        ports: Sequence[Port],
        node_names: Sequence[str],
        *,
        period_s: Period = 1,
        load_band_pu: tuple[float, float] = (0.95, 1.05),
    ) -> None:
        super().__init__(feeder, ports, node_names, period_s=period_s, load_band_pu=load_band_pu)
        if missing := feeder.network.not_modelled:
            raise self._unsupported(", ".join(missing[:5]) + (", and more" if missing[5:] else ""))
        self._plan, self._assembly, self._base_phasors = make_plan(
            feeder, self._legs, len(self.ports), self.node_names, self.load_band_pu
        )
        self._factors = np.empty_like(self._assembly.matrix)
        self._source = np.empty_like(self._assembly.source)
        self._memory = self._scratch(1)
        powerflow.base_factors(self._plan, self._assembly, self._memory[0], self._factors, self._source)
        self._check_base_case()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_memory": np.empty((0, 0))}

    def _scratch(self, threads: int) -> Floats:
        own_matrix = len(self._factors) + len(self._source) + len(self.ports) + 2 * len(self.regulator_names)
        return np.zeros(
            (threads, 2 * WIDTH * (own_matrix + powerflow.rows_needed(self._plan, len(self.ports))))
        )

    def _solve(self, state: FeederState, worlds: Ints, power_kw: Floats) -> None:
        threads = self.threads if len(worlds) > WIDTH else 1
        if len(self._memory) < threads:
            self._memory = self._scratch(threads)
        memory = self._memory if len(self._memory) == threads else self._memory[:threads]
        use_threads(threads)
        arrays = (power_kw, state.taps, state.phasors, state.voltages_pu, state.converged, memory)
        if not powerflow.solve_at_base_taps.on(threads)(
            self._plan, self._factors, self._source, worlds, *arrays
        ):
            return
        solve = powerflow.solve_with_own_matrices.on(threads)
        taps = state.taps[worlds]
        if (abs(taps) > HIGHEST_TAP).any():
            raise InputError(f"The grid's state holds a tap outside -{HIGHEST_TAP} to {HIGHEST_TAP}.")
        solve(self._plan, self._assembly, False, worlds[(taps != self._base_taps).any(axis=1)], *arrays)
        failed = worlds[~state.converged[worlds]]
        if len(failed):
            solve(self._plan, self._assembly, True, failed, *arrays)

    def _check_base_case(self) -> None:
        """Whatever the tables lack shows as a difference from OpenDSS's own solution."""
        self.allocate(1)
        error_pu = abs(self.probe(0, np.zeros((1, len(self.ports))))[0] - self._base_pu)
        if not (error_pu <= _BASE_AGREEMENT_PU).all():
            worst = int(error_pu.argmax())
            raise self._unsupported(
                f"this circuit: its base case is {error_pu[worst]:.1e} pu from OpenDSS's at {self.node_names[worst]}"
            )

    def _unsupported(self, what: str) -> UnsupportedFeederError:
        return UnsupportedFeederError(
            f'{self.feeder.path}: the fast backend does not model {what}. Use grid="opendss" or "auto".'
        )
