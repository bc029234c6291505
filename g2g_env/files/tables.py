"""Read a CSV file as people save it: any separator, title rows, empty rows, any letter case."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, dropwhile, pairwise, zip_longest
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from g2g_env.errors import InputError, unknown
from g2g_env.files.numerals import find_decimal, is_numeral, parse_number
from g2g_env.files.text import read_text

MAX_ROWS = 2_000_000
MAX_COLUMNS = 1_000
MAX_CELLS = 20_000_000

_SAMPLE_ROWS = 200
_ONE_COLUMN = "\0"
_MOMENT = re.compile(r"(\w{3,9}\.?,? ){0,2}\d[\d\s,./:+T-]*[:/.-]\d[\w\s.:+-]*|.*\d:\d\d(:\d\d)?( ?[AP]M)?")
_NO_NUMBER = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|-+|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_UNIT = re.compile(r"[(\[].*[)\]]|-?|m?s|min|h|[kM]?W|tok/s")
_COMMA_NUMBER = re.compile(r"(-?\d+)(?:,(\d+(?:[eE][-+]?\d+)?))?")

_Row = tuple[int, list[str]]


def name_key(name: str) -> str:
    """Reduce a column's name to lower-case words joined by `_`, so that `Time (s)` is `time_s`."""
    return "_".join(re.findall(r"[^\W_]+", name.lower()))


@dataclass(frozen=True)
class Table:
    """The cells of a file by column, with the line that each row came from."""

    where: str
    names: tuple[str, ...]
    """The header, or "1", "2", ... where the file has none."""
    has_header: bool
    columns: tuple[Sequence[str], ...]
    lines: Sequence[int]
    decimal: str

    def find(self, *names: str) -> str | None:
        """Return the header's spelling of the first of `names` that it holds."""
        for name in names:
            key = name_key(name).replace("_", "")
            found = [own for own in self.names if name_key(own).replace("_", "") == key]
            if len(found) > 1:
                raise InputError(f"{self.where}: {len(found)} columns are named {name!r}. Rename one.")
            if found:
                return found[0]
        return None

    def text(self, *names: str) -> Sequence[str]:
        """Return the cells of the column that goes by one of `names`."""
        found = self.find(*names)
        if found is None:
            raise unknown("column", names[0], self.names, self.where)
        return self.columns[self.names.index(found)]

    def numbers(self, *names: str) -> NDArray[np.float64]:
        """Return the column that goes by one of `names` as finite numbers, shape (rows,)."""
        cells = self.text(*names)
        try:
            values = np.array(cells, dtype=np.float64) if self.decimal == "." else None
        except ValueError:
            values = None
        if values is None:
            values = np.array([parse_number(cell, self.decimal) for cell in cells])
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            cause = f"{cells[row]!r:.40} is not a finite number (the decimal mark is {self.decimal!r})"
            raise self.refuse(row, f"column {self.find(*names)!r}: {cause if cells[row] else 'no value'}")
        return values

    def refuse(self, row: int, cause: str) -> InputError:
        """Build the error for something wrong in `row`."""
        return InputError(f"{self.where}, line {self.lines[row]}: {cause}.")


def read_table(path: str | Path, *, decimal: str | None = None) -> Table:
    """Read a table of measurements. `decimal` settles a file whose numbers could be read two ways."""
    if decimal not in (None, ".", ","):
        raise InputError(f"{path}: decimal must be '.' or ',', not {decimal!r}.")
    text = read_text(path)
    if text.count("\n") > MAX_ROWS:
        raise InputError(f"{path}: has more than the limit of {MAX_ROWS:,} rows.")
    lines = text.split("\n")
    separator = _find_separator(lines, decimal, str(path))
    header, rows = _split_header(_split_cells(lines, separator, str(path)), str(path))
    names, columns = _columns(header, rows, str(path))
    decimal = decimal or find_decimal(chain.from_iterable(columns), separator, str(path))
    return Table(str(path), names, bool(header), columns, [line for line, _ in rows], decimal)


def _find_separator(lines: list[str], decimal: str | None, where: str) -> str:
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        return declared[1]
    filled = [line.strip(" ") for line in lines if line.strip(' \t,;"') and not line.startswith("#")]
    sample = [re.sub(r'"[^"]*"', "q", line) for line in filled[-_SAMPLE_ROWS:]]
    for separator in ";\t|,":
        if sum(separator in line for line in sample) > len(sample) / 2:
            if separator == "," and _is_comma_column(filled, decimal, where):
                return _ONE_COLUMN
            return separator
    spaced = sum(len(parts := line.split()) > 1 and all(map(is_numeral, parts)) for line in sample)
    grouped = all(re.fullmatch(r"\D.*|-?\d{1,3}( \d{3})*([.,]\d+)?", line) for line in sample)
    return " " if spaced > len(sample) / 2 and not (grouped and "." in "".join(sample)) else _ONE_COLUMN


def _is_comma_column(lines: list[str], decimal: str | None, where: str) -> bool:
    """Tell one column with decimal commas from two columns of whole numbers, time and value."""
    start = next((i for i, line in enumerate(lines) if is_numeral(line)), None)
    if start is None or (start and re.search(r",(?! )|^\S+, \S+$", lines[start - 1])):
        return False
    if decimal:
        return decimal == ","
    found = [_COMMA_NUMBER.fullmatch(line) for line in lines[start:]]
    if not all(found):
        return False
    parts = [(float(match[1]), match[2]) for match in found if match]
    if any(fraction and len(fraction) > 1 and fraction[0] == "0" for _, fraction in parts):
        return True
    if not all(earlier[0] < later[0] for earlier, later in pairwise(parts)):
        return start > 0 or len({whole for whole, _ in parts}) <= len(parts) / 2
    if start:
        raise InputError(
            f"{where}: {lines[start]!r} could be one number or a time and a value. "
            "Name both columns in the header, or set decimal to ','."
        )
    return False


def _split_cells(lines: list[str], separator: str, where: str) -> list[_Row]:
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows: list[_Row] = []
    count = 0
    try:
        for raw in reader:
            count += len(raw)
            if len(raw) > MAX_COLUMNS or count > MAX_CELLS:
                raise csv.Error(f"more than the limit of {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells")
            cells = [cell.strip() for cell in raw]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (cells[0].startswith("#") and rows and _kind(cells[0]) == "text"):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{where}, line {reader.line_num}: cannot be read as a table: {error}.") from None
    return rows


def _kind(cell: str) -> str:
    if is_numeral(cell) or _NO_NUMBER.fullmatch(cell):
        return "number"
    return "moment" if len(cell) < 64 and _MOMENT.fullmatch(cell) else "text"


def _is_data(cells: list[str]) -> bool:
    return any(_kind(cell) != "text" for cell in cells)


def _shape(cells: list[str]) -> tuple[int, str]:
    return len(cells), _kind(next(cell for cell in cells if cell))


def _split_header(rows: list[_Row], where: str) -> tuple[list[str], list[_Row]]:
    """Find the header among title and unit rows, and the data below it."""
    # Counted from the end, so that in a tie the data wins over a title.
    shapes = Counter(_shape(cells) for _, cells in rows[: -_SAMPLE_ROWS - 1 : -1] if _is_data(cells))
    if not shapes:
        raise InputError(f"{where}: holds no rows of numbers.")
    width, kind = shapes.most_common(1)[0][0]

    def is_body(cells: list[str]) -> bool:
        return _is_data(cells) and _shape(cells)[1] == kind

    start = next(i for i, (_, cells) in enumerate(rows) if is_body(cells) and len(cells) == width)
    wide = [i for i, (_, cells) in enumerate(rows[:start]) if len(cells) >= width and not is_body(cells)]
    if not wide and start and len(rows[start - 1][1]) > 1 and not _is_data(rows[start - 1][1]):
        wide = [start - 1]
    if not wide:
        return [], list(dropwhile(lambda row: not is_body(row[1]), rows))
    at = wide[-1]
    if at - 1 in wide and _is_units(rows[at][1]):
        at -= 1
    header, body = rows[at][1], [row for row in rows[at + 1 :] if row[1] != rows[at][1]]
    if _is_units(body[0][1]):
        header = [_with_unit(*pair) for pair in zip_longest(header, body.pop(0)[1], fillvalue="")]
    return header, body


def _is_units(cells: list[str]) -> bool:
    return all(map(_UNIT.fullmatch, cells)) and any(map(str.isalpha, "".join(cells)))


def _with_unit(name: str, unit: str) -> str:
    return name if name_key(unit) in ("", *name_key(name).split("_")) else f"{name} {unit}".strip()


def _columns(
    header: list[str], rows: list[_Row], where: str
) -> tuple[tuple[str, ...], tuple[Sequence[str], ...]]:
    """Turn rows into named columns, without the empty ones and an unnamed row counter."""
    for line, cells in rows if header else ():
        if len(cells) > len(header):
            raise InputError(
                f"{where}, line {line}: {len(cells)} values under a header of {len(header)}. "
                "With decimal commas, separate the columns by semicolons."
            )
    kept: list[tuple[str, Sequence[str]]] = []
    columns = zip_longest(*(cells for _, cells in rows), fillvalue="")
    for name, column in zip_longest(header, columns, fillvalue=""):
        counts = header and not name and all(cell == str(row) for row, cell in enumerate(column))
        if name or (any(column) and not counts):
            kept.append((name.lstrip("# ") or str(len(kept) + 1), column or ("",) * len(rows)))
    return tuple(name for name, _ in kept), tuple(column for _, column in kept)
