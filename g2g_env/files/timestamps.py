"""Turn a column of dates and times into elapsed seconds, without guessing the order of day and month."""

import re
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import product

import numpy as np
from numpy.typing import NDArray

from g2g_env.files.tables import Table

_DATES = (
    *("%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d.%m.%Y", "%d.%m.%y"),
    *("%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d-%b-%y", "%b %d %Y", "%B %d %Y", "%a %d %b %Y", ""),
)
_CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%I:%M:%S %p", "%I:%M %p", "")
_ZONES = ("", "%z", " %z")

_Parser = Callable[[str], datetime]


def elapsed_s(table: Table, cells: Sequence[str]) -> NDArray[np.float64]:
    """Return the seconds since the first of `cells`, one per row of `table`."""
    stamps = [re.sub(r" ?(UTC|GMT)$", "Z", cell.replace(", ", " ")) for cell in cells]
    readings = []
    furthest = 0
    for parse in _parsers(stamps[0]):
        seconds = _read(stamps, parse)
        furthest = max(furthest, len(seconds))
        if len(seconds) == len(stamps):
            readings.append(np.array(seconds))
    if not readings:
        raise table.refuse(
            furthest,
            f"{cells[furthest]!r:.40} is not a time like the others. Write seconds or 2024-03-18 14:30:00, "
            "with a zone on every row or on none",
        )
    for other in readings[1:]:
        if (other != readings[0]).any():
            row = int(np.argmax(other != readings[0]))
            raise table.refuse(
                row, f"{cells[row]!r} could be day first or month first. Write it as YYYY-MM-DD"
            )
    return readings[0]


def _parsers(first: str) -> list[_Parser]:
    """Return a parser for each way in which the first timestamp can be read."""
    if _read([first], datetime.fromisoformat):
        return [datetime.fromisoformat]
    return [parse for parse in map(_date_parser, _DATES) if _read([first], parse)]


def _date_parser(date: str) -> _Parser:
    # Spreadsheets leave out the time at midnight, so the clock's form may vary within a column.
    patterns = [f"{date} {clock}{zone}".strip() for zone, clock in product(_ZONES, _CLOCKS) if date or clock]

    def parse(stamp: str) -> datetime:
        for index, pattern in enumerate(patterns):
            try:
                moment = datetime.strptime(stamp, pattern)
            except ValueError:
                continue
            patterns.insert(0, patterns.pop(index))
            return moment
        raise ValueError(stamp)

    return parse


def _read(stamps: Sequence[str], parse: _Parser) -> list[float]:
    """Return elapsed seconds up to the first stamp that `parse` cannot read."""
    seconds: list[float] = []
    try:
        start = parse(stamps[0])
        for stamp in stamps:
            seconds.append((parse(stamp) - start).total_seconds())
    except (ValueError, TypeError):
        pass
    return seconds
