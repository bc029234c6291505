"""Time series, and their evaluation for many worlds at once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from g2g_env.errors import InputError
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.jit import inline

_FAR_S = 1e12


class Series:
    """Points joined linearly. The first value holds before them, the last one after them."""

    def __init__(self, times_s: ArrayLike, values: ArrayLike) -> None:
        try:
            self.times_s: Floats = np.array(times_s, dtype=np.float64, ndmin=1)
            self.values: Floats = np.array(values, dtype=np.float64, ndmin=1)
        except (TypeError, ValueError) as error:
            raise InputError(f"A series holds numbers only: {error}.") from None
        if self.times_s.ndim != 1 or self.times_s.shape != self.values.shape or not self.values.size:
            raise InputError("A series needs as many times as values, and at least one of each.")
        if not ((np.abs(self.times_s) < _FAR_S).all() and np.isfinite(self.values).all()):
            raise InputError("A series' times and values must be finite.")
        backward = np.flatnonzero(np.diff(self.times_s) < 0)
        if backward.size:
            earlier, later = self.times_s[backward[0] : backward[0] + 2]
            raise InputError(f"A series' times must not go back, but {later:g} s follows {earlier:g} s.")

    @classmethod
    def of(cls, given: "Series | ArrayLike") -> "Series":
        """A series from itself, a number, or `[time_s, value]` points."""
        if isinstance(given, Series):
            return given
        try:
            points = np.asarray(given, dtype=np.float64)
        except (TypeError, ValueError):
            points = np.empty(0)
        if points.ndim == 0:
            return cls(0.0, points)
        if points.ndim != 2 or points.shape[1] != 2:
            raise InputError("A series is a number or a list of [time_s, value] points.")
        return cls(points[:, 0], points[:, 1])

    def __call__(self, time_s: ArrayLike) -> Floats:
        return np.asarray(np.interp(np.asarray(time_s, dtype=np.float64), self.times_s, self.values))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Series) and self.points() == other.points()

    def __repr__(self) -> str:
        return f"Series({self.times_s!r}, {self.values!r})"

    def points(self) -> list[list[float]]:
        """The `[time_s, value]` points."""
        points: list[list[float]] = np.column_stack([self.times_s, self.values]).tolist()
        return points


@dataclass(frozen=True)
class PackedSeries:
    """Several series end to end in `knots` (points, 2), each from its entry of `first` (series,)."""

    knots: Floats
    first: Ints

    @classmethod
    def of(cls, channels: Sequence[Series]) -> "PackedSeries":
        # A far point at each end spares the kernel its bounds checks.
        blocks = [
            np.column_stack([np.r_[-_FAR_S, s.times_s, _FAR_S], np.r_[s.values[0], s.values, s.values[-1]]])
            for s in channels
        ]
        first = np.cumsum([0, *map(len, blocks)], dtype=np.int64)[:-1]
        return cls(np.concatenate([*blocks, np.empty((0, 2))]), first)


class SeriesTable:
    """Each world's own series: `knots` (worlds, points, 2), and a `cursor` (worlds, series) into them."""

    def __init__(self, worlds: int, channels: int) -> None:
        self.knots: Floats = np.zeros((worlds, 0, 2))
        self.cursor: Ints = np.zeros((worlds, channels), np.int64)

    def load(self, world: int, series: PackedSeries) -> None:
        """Give a world its series, with the cursors at their start."""
        points, room = len(series.knots), self.knots.shape[1]
        if points > room:
            self.knots = np.pad(self.knots, ((0, 0), (0, points + points // 4 - room), (0, 0)))
        self.knots[world, :points] = series.knots
        self.cursor[world] = series.first


@inline
def value_at(knots: Floats, cursor: Ints, world: int, channel: int, time_s: float) -> float:
    """One series of a `SeriesTable` at a time that never goes back."""
    at = cursor[world, channel]
    while knots[world, at + 1, 0] <= time_s:
        at += 1
    cursor[world, channel] = at
    start_s, start = knots[world, at, 0], knots[world, at, 1]
    slope = (knots[world, at + 1, 1] - start) / (knots[world, at + 1, 0] - start_s)
    value: float = start + slope * (time_s - start_s)
    return value
