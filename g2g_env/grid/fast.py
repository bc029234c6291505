"""The batched backend: OpenDSS's power flow, for all worlds at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from g2g_env.errors import InputError
from g2g_env.grid import kernels
from g2g_env.grid.base import FeederGrid, FeederState
from g2g_env.grid.feeder import Feeder
from g2g_env.grid.plan import make_plan, narrowed
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.clock import Period
from g2g_env.sim.commands import HIGHEST_TAP
from g2g_env.sim.jit import use_threads
from g2g_env.sim.layout import Port

_BASE_AGREEMENT_PU = 3e-6
_SINGLE_PRECISION_IMPEDANCE_PU = 20.0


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
        plan, self._assembly, phasors = make_plan(
            feeder, self._legs, len(self.ports), self.node_names, self.load_band_pu
        )
        single = narrowed(plan)
        factors, idle = kernels.factorise_base(single, self._assembly, len(self.ports))

        # Single precision doubles the lanes. It is not enough where little holds a system to the ground,
        # as on a three-wire feeder: there the currents' rounding errors meet a huge impedance.
        largest_pu = abs(factors[plan.first_inner : plan.nodes]).max(initial=0)
        enough = largest_pu <= _SINGLE_PRECISION_IMPEDANCE_PU and not feeder.network.needs_tight_solves
        dtype: Any = np.complex64 if enough else np.complex128
        self._plan = single if enough else plan
        self._factors, self._idle, self._base_phasors = (
            each.astype(dtype) for each in (factors, idle, phasors)
        )
        self._memories: dict[tuple[int, bool], kernels.Memory] = {}
        self._check_base_case()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_memories": {}}

    def _memory(self, threads: int, own: bool) -> kernels.Memory:
        memory = self._memories.get((threads, own))
        if memory is None:
            # Factorising subtracts the admittances of switches from each other, which takes double precision.
            dtype, assembly = (np.float64, self._assembly) if own else (self._idle.real.dtype, None)
            memory = kernels.memory_for(self._plan, len(self.ports), threads, dtype, assembly)
            self._memories[threads, own] = memory
        return memory

    def _solve(self, state: FeederState, worlds: Ints, power_kw: Floats) -> None:
        threads = self.threads if len(worlds) > kernels.WIDEST_BLOCK else 1
        use_threads(threads)
        batch = (power_kw, state.taps, state.phasors, state.voltages_pu, state.converged)
        solve_shared = kernels.solve_at_base_taps.on(threads)
        if not solve_shared(
            self._plan, self._factors, self._idle, worlds, batch, self._memory(threads, False)
        ):
            return
        taps = state.taps[worlds]
        if abs(taps).max(initial=0) > HIGHEST_TAP:
            raise InputError(f"The grid's state holds a tap outside -{HIGHEST_TAP} to {HIGHEST_TAP}.")
        solve_own, memory = kernels.solve_with_own_matrices.on(threads), self._memory(threads, True)
        solve_own(
            self._plan, self._assembly, False, worlds[(taps != self._base_taps).any(axis=1)], batch, memory
        )
        if len(failed := worlds[~state.converged[worlds]]):
            solve_own(self._plan, self._assembly, True, failed, batch, memory)

    def _check_base_case(self) -> None:
        """Whatever the tables lack shows as a difference from OpenDSS's own solution."""
        self.allocate(1)
        error_pu = abs(self.probe(0, np.zeros((1, len(self.ports))))[0] - self._base_pu)
        if not (error_pu <= _BASE_AGREEMENT_PU).all():
            worst = int(error_pu.argmax())
            gap = f"{error_pu[worst]:.1e} pu from OpenDSS's at node {self.node_names[worst]}"
            raise self._unsupported(f"something in this circuit: its base case is {gap}")

    def _unsupported(self, what: str) -> UnsupportedFeederError:
        return UnsupportedFeederError(
            f'{self.feeder.path}: the fast backend does not model {what}. Use grid="opendss" or "auto".'
        )
