"""What the shared network reads about one deployment: margins, and what a move would do to them.

Voltages count in shares of the system's reach and rewards in about a switch's cost, so that the features mean
the same on any system. Their order and formulas are part of the policy format.
"""

import numpy as np

from g2g_env.sim.arrays import Bools, Floats, Ints, Singles
from g2g_env.sim.jit import kernel, part

from .levers import HIGH, LOW, REACH_PU, SWITCHING, Levers
from .margins import (
    ABSENT,
    AHEAD,
    ARRIVALS,
    BACKLOG,
    BATCH,
    FAST,
    FILTERS_S,
    OUTLOOK,
    POWER,
    REPLICAS,
    RUNNING,
    SIGNALS,
    SLOW,
    WORST,
    Columns,
    Reading,
    entry,
    penalty,
    read_margins,
    read_power,
)  # fmt: skip

CAN_LOWER, CAN_RAISE = 0, 1
"""The features that are 1 if the ladder has a rung below, and above."""
_MOVES, _PER_MOVE, _OWN, _QUEUE, _COMMON, FEATURES = 2, 9, 20, 25, 30, 52
"""Where each group of features begins, and how many there are."""
_MW, _GAIN, _WORTH = range(3)
"""What a move changes: the power, a second's reward for service, and that reward for each pu."""
_NEAR, _FAR, _PAYBACK_S, _MOST_STEPS = 0.07, 0.45, 100.0, 4


class Reader:
    """Makes features of each observation in turn, and keeps the filters in between."""

    def __init__(
        self, levers: Levers, columns: Columns, worlds: int, period_s: float, margin_pu: float = 0.0
    ):
        """`period_s` passes between two readings. The band is taken to be narrower by `margin_pu` a side."""
        self._levers, self._columns, self._margin_pu = levers, columns, float(margin_pu)
        self._gains = np.array([1 - np.exp(-period_s / np.array(FILTERS_S)), np.ones(AHEAD)])
        self._margins_pu = np.zeros((worlds, 2, len(levers.base_mw), AHEAD))
        self._other_mw = np.zeros((worlds, len(levers.base_mw)))
        self._fresh = np.ones(worlds, np.bool_)

    def forget(self, worlds: Ints) -> None:
        self._fresh[worlds], self._margins_pu[worlds], self._other_mw[worlds] = True, 0, 0

    def read(self, observation: Singles, features: Singles) -> None:
        """Fill `features` (worlds, deployments, FEATURES)."""
        memory, rows = (self._margins_pu, self._other_mw, self._fresh), np.ascontiguousarray(observation)
        _read(self._levers, self._columns, self._gains, self._margin_pu, *memory, rows, features)


@kernel
def _read(
    levers: Levers, columns: Columns, gains: Floats, margin_pu: float, kept_pu: Floats, kept_mw: Floats,
    fresh: Bools, observation: Singles, features: Singles,
) -> None:  # fmt: skip
    sites, count = len(levers.base_mw), len(levers.site)
    reading = Reading(
        np.zeros(count, np.int64), np.zeros(sites), np.zeros(sites), np.zeros((2, sites, SIGNALS))
    )
    moves, common = np.zeros((count, 2, 3)), np.zeros(FEATURES - _COMMON)
    for world in range(len(observation)):
        row, gain = observation[world], gains[1 if fresh[world] else 0]
        fresh[world] = False
        read_power(levers, columns, row, reading)
        read_margins(levers, columns, row, gain, margin_pu, kept_pu[world], reading)
        zones = _tightest(reading, LOW), _tightest(reading, HIGH)
        _common(levers, columns, row, reading, zones, gain[FAST], kept_mw[world], common)
        rivals = _moves(levers, columns, row, reading, zones, moves)
        for d in range(count):
            out = features[world, d]
            _own(levers, d, row[columns.deployments[d, REPLICAS]], reading, zones, moves[d], rivals, out)
            out[_OWN] = 2 * row[columns.deployments[d, BATCH]] - 1
            _queue(levers, d, columns.deployments[d], row, reading.rungs[d], out[_QUEUE:])
            for place in range(len(common)):
                out[_COMMON + place] = common[place]


@part
def _soft(x: float) -> float:
    """Linear near 0, and within -2 and 2."""
    return x / (1 + 0.5 * abs(x))


@part
def _lead(ours: float, theirs: float) -> float:
    return (ours - theirs) / (abs(ours) + abs(theirs) + 1e-12)


@part
def _tightest(reading: Reading, side: int) -> int:
    found, margins_pu = 0, reading.margins_pu[side]
    for zone in range(len(margins_pu)):
        found = zone if margins_pu[zone, FAST] < margins_pu[found, FAST] else found
    return found


@part
def _common(
    levers: Levers, columns: Columns, row: Singles, reading: Reading, zones: tuple[int, int], gain: float,
    kept_mw: Floats, out: Floats,
) -> None:  # fmt: skip
    """What all deployments share. Power counts by what it does to the tightest zones."""
    low, high = reading.margins_pu[LOW, zones[LOW]], reading.margins_pu[HIGH, zones[HIGH]]
    low_drops, high_drops = levers.drop_pu_per_mw[LOW, zones[LOW]], levers.drop_pu_per_mw[HIGH, zones[HIGH]]
    near, far = 1 / (_NEAR * levers.weights[REACH_PU]), 1 / (_FAR * levers.weights[REACH_PU])
    for place in range(len(out)):
        out[place] = 0.0
    for site in range(len(low_drops)):
        at, drop, drawn_mw = columns.sites[site], low_drops[site], reading.drawn_mw[site]
        other_mw = row[at[POWER]] - levers.base_mw[site] - drawn_mw if at[POWER] != ABSENT else 0.0
        kept_mw[site] += gain * (other_mw - kept_mw[site])
        out[0] += near * drop * (other_mw - kept_mw[site])  # a job's jump shows here before in the sensors
        out[1] += far * drop * other_mw
        out[2] += near * drop * (drawn_mw - reading.settled_mw[site])
        for horizon in range(SIGNALS - AHEAD):
            out[3 + horizon] += 2 * far * drop * entry(row, at[OUTLOOK + horizon])
    for d in range(len(levers.site)):  # the room that is left on the ladders, down and up
        ladder_mw, replicas = levers.power_mw[d], row[columns.deployments[d, REPLICAS]]
        site, now_mw = levers.site[d], ladder_mw[reading.rungs[d]]
        out[6] += far * low_drops[site] * replicas * (now_mw - ladder_mw[0])
        out[7] += far * high_drops[site] * replicas * (ladder_mw[-1] - now_mw)
    for signal in range(AHEAD):
        out[8 + signal], out[12 + signal] = near * low[signal], near * high[signal]
    out[16], out[17], out[18] = far * low[FAST], far * high[FAST], near * (low[FAST] - low[SLOW])
    out[19] = np.sqrt(penalty(levers, reading, FAST, 0, 0.0))
    out[20] = 0.1 * np.sqrt(penalty(levers, reading, AHEAD + 1, 0, 0.0))
    out[21] = levers.weights[SWITCHING] - 1
    for place in range(len(out)):
        out[place] = _soft(out[place])


@part
def _moves(
    levers: Levers, columns: Columns, row: Singles, reading: Reading, zones: tuple[int, int], moves: Floats
) -> tuple[float, float, float, float]:
    """Fill `moves` (deployments, 2, 3). Returns the least worth down, the most up, and the most pu."""
    cheapest, richest, strongest_down, strongest_up = 1e12, 0.0, 1e-12, 1e-12
    for d in range(len(levers.site)):
        rung, site, replicas = reading.rungs[d], levers.site[d], row[columns.deployments[d, REPLICAS]]
        drop = levers.drop_pu_per_mw[LOW, zones[LOW], site]
        for up in range(2):
            to, move = min(rung + 1, levers.top[d]) if up else max(rung - 1, 0), moves[d, up]
            move[_MW] = replicas * (levers.power_mw[d, to] - levers.power_mw[d, rung])
            move[_GAIN] = (levers.service[d, to] - levers.service[d, rung]) * (replicas > 0)
            move[_WORTH] = (2 * up - 1) * move[_GAIN] / max(abs(drop * move[_MW]), 1e-9)
        cheapest = min(cheapest, moves[d, 0, _WORTH]) if rung > 0 else cheapest
        richest = max(richest, moves[d, 1, _WORTH])
        strongest_down = max(strongest_down, -drop * moves[d, 0, _MW])
        strongest_up = max(strongest_up, levers.drop_pu_per_mw[HIGH, zones[HIGH], site] * moves[d, 1, _MW])
    return cheapest, richest, strongest_down, strongest_up


@part
def _best_gain(
    levers: Levers, d: int, replicas: float, reading: Reading, signal: int, present: float, up: int
) -> float:
    """A second's gain for each rung moved, on the best way up or down: the next rung alone may be flat."""
    rung, ladder_mw, service, best = reading.rungs[d], levers.power_mw[d], levers.service[d], 0.0
    for steps in range(1, 1 + min(levers.top[d] - rung if up else rung, _MOST_STEPS)):
        to = rung + steps if up else rung - steps
        later = penalty(levers, reading, signal, levers.site[d], replicas * (ladder_mw[to] - ladder_mw[rung]))
        gain = ((service[to] - service[rung]) * (replicas > 0) + present - later) / steps
        best = gain if steps == 1 else max(best, gain)
    return best


@part
def _own(
    levers: Levers, d: int, replicas: float, reading: Reading, zones: tuple[int, int], moves: Floats,
    rivals: tuple[float, float, float, float], out: Singles,
) -> None:  # fmt: skip
    """What this deployment's two moves would do, and how they compare with the others'."""
    rung, site, near = reading.rungs[d], levers.site[d], 1 / (_NEAR * levers.weights[REACH_PU])
    low, high = reading.margins_pu[LOW, zones[LOW]], reading.margins_pu[HIGH, zones[HIGH]]
    drop, high_drop = (
        levers.drop_pu_per_mw[LOW, zones[LOW], site],
        levers.drop_pu_per_mw[HIGH, zones[HIGH], site],
    )
    # The slower a deployment drains, the further it must look ahead.
    ahead = AHEAD + (levers.drain_s[d, rung] > 15) + (levers.drain_s[d, rung] > 60)
    out[CAN_LOWER], out[CAN_RAISE] = rung > 0, rung < levers.top[d]
    for place, signal in enumerate((FAST, SLOW, ahead)):
        present = penalty(levers, reading, signal, site, 0.0)
        for up in range(2):
            gain = _best_gain(levers, d, replicas, reading, signal, present, up)
            out[_MOVES + _PER_MOVE * up + place] = _soft(_PAYBACK_S * gain)
            if signal == ahead and not up:
                out[_OWN + 1] = _soft(2 * gain)
    for up in range(2):
        move, own = moves[up], out[_MOVES + _PER_MOVE * up :]
        own[3], own[4] = _soft(near * drop * move[_MW]), _soft(_PAYBACK_S * move[_GAIN])
        own[5], own[6] = _lead(move[_WORTH], rivals[0]) * out[up], _lead(move[_WORTH], rivals[1]) * out[up]
        left_pu = low[ahead] - drop * move[_MW] if up else high[WORST] + high_drop * move[_MW]
        strength = high_drop * move[_MW] / rivals[3] if up else -drop * move[_MW] / rivals[2]
        own[7], own[8] = _soft(near * left_pu), max(strength, -1.0)
    best = levers.service[d, rung]
    for service in levers.service[d]:
        best = max(best, service)
    out[_OWN + 2] = _soft(0.2 * _PAYBACK_S * (best - levers.service[d, rung]))
    out[_OWN + 3] = _soft(near * (low[FAST] - drop * moves[1, _MW]))
    out[_OWN + 4] = _soft(near * low[ahead] * _NEAR / _FAR)


@part
def _queue(levers: Levers, d: int, at: Ints, row: Singles, rung: int, out: Singles) -> None:
    out[0] = out[1] = out[2] = out[3] = out[4] = 0.0
    if at[RUNNING] != ABSENT:
        out[0] = _soft(4 * (row[at[RUNNING]] / levers.slots[d, rung] - 1))
        out[1], out[2] = _soft(4 * row[at[BACKLOG]]), _soft(levers.drain_s[d, rung] / 60)
        out[3] = _soft(8 * (levers.capacity[d, rung] - row[at[ARRIVALS]]))
        out[4] = _soft(8 * (levers.capacity[d, max(rung - 1, 0)] - row[at[ARRIVALS]]))
