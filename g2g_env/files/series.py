"""Read a time series from a CSV file."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from g2g_env.errors import InputError, unknown
from g2g_env.files.numerals import is_numeral
from g2g_env.files.tables import Table, name_key, read_table
from g2g_env.files.timestamps import elapsed_s

_TIME_WORDS = {"t", "time", "times", "timestamp", "datetime", "date", "elapsed", "epoch", "unix"}
_UNITS_S = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("day", "days"), 86400.0),
}
_UNIX_2001_S = 1e9
_SPREADSHEET_DAYS = (25_000, 75_000)


def read_series(
    path: str | Path, *, column: str | None = None, step_s: float | None = None, decimal: str | None = None
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Return `(times_s, values)`, each of shape (rows,), with times strictly rising.

    Seconds are kept as written, and timestamps count from the earliest. Without a time column the values are
    `step_s` apart, 1 s by default. `column` picks among several columns, by name or by number from 1.
    """
    if step_s is not None and not 0 < step_s < math.inf:
        raise InputError(f"{path}: step_s must be a positive number of seconds, not {step_s}.")
    table = read_table(path, decimal=decimal)
    clock = _time_columns(table, column)
    name = _value_column(table, clock, column)
    if not clock:
        if step_s is None:
            _refuse_unnamed_clock(table, name)
        values = table.numbers(name)
        return np.arange(len(values), dtype=np.float64) * float(step_s or 1.0), values
    if step_s is not None:
        raise InputError(f"{path}: has its own times in column {clock[0]!r}, so step_s cannot be set.")
    values, times_s = table.numbers(name), _times_s(table, clock)
    direction = -1 if times_s[-1] < times_s[0] else 1
    out_of_order = np.diff(times_s) * direction <= 0
    if out_of_order.any():
        row = int(np.argmax(out_of_order)) + 1
        hint = "" if table.has_header else ". If this is one column with decimal commas, set decimal to ','"
        raise table.refuse(row, f"the time {table.text(clock[-1])[row]!r} repeats or is out of order{hint}")
    return times_s[::direction].copy(), values[::direction].copy()


def _is_stamp(cell: str) -> bool:
    marked = ":" in cell or any(cell.count(mark) >= 2 for mark in "-/") or len(cell.split()) == 3
    dotted = cell.count(".") == 2 and len(cell.split(".")[1]) <= 2
    return any(map(str.isdigit, cell)) and (dotted or (marked and not is_numeral(cell)))


def _time_columns(table: Table, column: str | None) -> list[str]:
    """Return the columns that hold the time: none, one, or a date and a time of day."""
    names = [name for name in table.names if column is None or name != table.find(column)]
    stamped = [name for name in names if _is_stamp(table.text(name)[0])]
    if len(stamped) == 2 and sum(":" in table.text(name)[0] for name in stamped) == 1:
        return sorted(stamped, key=lambda name: ":" in table.text(name)[0])
    if not table.has_header:
        return stamped or (["1"] if len(table.names) > 1 and "1" in names else [])
    found = stamped + [name for name in names if name not in stamped and _names_time(name)]
    if len(found) > 1 and column is None:
        raise InputError(f"{table.where}: the columns {', '.join(found)} all look like the time. Keep one.")
    return found[:1]


def _names_time(name: str) -> bool:
    words = name_key(name).split("_")
    return bool(_TIME_WORDS.intersection(words)) or "".join(words) in _UNITS_S


def _value_column(table: Table, clock: list[str], column: str | None) -> str:
    others = [name for name in table.names if name not in clock]
    if column is not None:
        numbered = {str(index + 1): name for index, name in enumerate(table.names)}
        found = table.find(column) or numbered.get(column)
        if found is None or found in clock:
            raise unknown("column", column, others, table.where)
        return found
    numeric = [name for name in others if any(map(is_numeral, table.text(name)))] or others
    if not numeric:
        raise InputError(f"{table.where}: has times but no column of values.")
    if len(numeric) > 1:
        hint = "" if clock else " If one of them is the time, name it time_s."
        raise InputError(f"{table.where}: set column to one of {', '.join(numeric[:24])}.{hint}")
    return numeric[0]


def _refuse_unnamed_clock(table: Table, value_column: str) -> None:
    first = table.names[0]
    if first == value_column or not all(map(is_numeral, table.text(first))):
        return
    if (np.diff(table.numbers(first)) > 0).all():
        raise InputError(
            f"{table.where}: the column {first!r} could be the time. Name it time_s, or set step_s."
        )


def _times_s(table: Table, clock: list[str]) -> NDArray[np.float64]:
    if _is_stamp(table.text(clock[0])[0]):
        cells = [" ".join(parts) for parts in zip(*map(table.text, clock), strict=True)]
        times_s = elapsed_s(table, cells)
        return times_s - float(times_s.min())
    units_s = [_UNITS_S[word] for word in name_key(clock[0]).split("_") if word in _UNITS_S]
    times_s = table.numbers(clock[0]) * (units_s[-1] if units_s else 1.0)
    start_s = float(times_s.min())
    if not units_s and start_s > 100 * _UNIX_2001_S:
        raise table.refuse(0, f"the times may be milliseconds. Name column {clock[0]!r} time_ms or time_s")
    if not units_s and _SPREADSHEET_DAYS[0] < start_s < _SPREADSHEET_DAYS[1] and (times_s % 1).any():
        raise table.refuse(
            0, "the times may be a spreadsheet's day numbers. Save them as dates, or as time_s"
        )
    return times_s - start_s if start_s >= _UNIX_2001_S else times_s
