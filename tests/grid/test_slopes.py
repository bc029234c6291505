"""The slopes that a power flow's start is predicted from."""

import numpy as np
import pytest

from g2g_env.grid.solver.slopes import measure_slopes

PER_KW = np.array([[-2e-5, -1e-5j], [-4e-5, -3e-5], [1e-5j, -2e-5]])
PER_TAP, BEND = np.array([0.006, 0.005, 0]), np.array([-3, -2 + 1j, 0.5])
LOADING_PER_KW = abs(PER_KW).mean(axis=0)
TYPICAL = np.array([1000.0, -200.0, 16.0])
LOWEST, HIGHEST = np.array([-np.inf, -np.inf, -16]), np.array([np.inf, np.inf, 16])


def voltages(inputs):
    """Of three branches, for two ports and a regulator that stands at its highest tap."""
    assert (inputs <= HIGHEST).all()
    power_kw, tap = inputs[:, :2] - TYPICAL[:2], inputs[:, 2]
    return 1 + power_kw @ PER_KW.T + np.outer(tap, PER_TAP) + np.outer((power_kw @ LOADING_PER_KW) ** 2, BEND)


def table_of(solve):
    """(branches, inputs + 1)."""
    return measure_slopes(solve, TYPICAL, LOWEST, HIGHEST, 2, np.complex128).table[0].T[:3]


def test_the_slopes_and_the_bend_of_a_known_feeder_are_found():
    assert table_of(voltages) == pytest.approx(np.column_stack([PER_KW, PER_TAP, BEND]), rel=1e-6, abs=1e-10)


def test_where_far_samples_fail_the_secants_stay_and_there_is_no_bend():
    def weak(inputs):
        return np.where(abs(inputs[:, :1] - TYPICAL[0]) < 200, voltages(inputs), np.nan)

    assert table_of(weak) == pytest.approx(np.column_stack([PER_KW, PER_TAP, 0 * BEND]), abs=1e-10)


def test_a_feeder_that_never_solves_predicts_no_move():
    assert not table_of(lambda inputs: np.nan * voltages(inputs)).any()
