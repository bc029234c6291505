"""The files that a feeder's script reaches: reading them within limits, and the data that they hold."""

import hashlib
import math
import re
from pathlib import Path

import numpy as np

from g2g_env.errors import InputError
from g2g_env.files.text import decode, read_bytes
from g2g_env.grid.syntax import Word, locate, numbered_lines, split

MOST_BYTES = 256 * 2**20
MOST_FILES = 20_000

_BINARY_TYPES = {"sngfile": "<f4", "dblfile": "<f8"}
_ODD_SPACES = re.compile(r"[\x00-\x08\x0b-\x1f\xa0\ufeff]")
_FILE_ARRAY = re.compile(r"""["'(\[{][ \t,]*["'(\[{]?(file|sng\w*|dbl\w*)\W*=""", re.IGNORECASE)


class Sources:
    """Reads files, and remembers what it saw so that a later change can be told."""

    def __init__(self) -> None:
        self._located: dict[tuple[Path, str], Path | None] = {}
        self._digests: dict[Path, bytes] = {}
        self._files = 0
        self._bytes = 0

    def find(self, folder: Path, written: str) -> Path | None:
        """Where a name written in a script leads, if anywhere."""
        self._located[folder, written] = locate(folder, written)
        return self._located[folder, written]

    def data(self, path: Path) -> bytes:
        """A file's content. A file that is read twice counts twice toward the limits."""
        data = read_bytes(path, max_bytes=MOST_BYTES)
        self._files += 1
        self._bytes += len(data)
        if self._bytes > MOST_BYTES or self._files > MOST_FILES:
            raise InputError(
                f"{path}: the feeder exceeds the limit of {MOST_BYTES >> 20} MB or {MOST_FILES:,} files."
            )
        self._digests[path] = hashlib.sha256(data).digest()
        return data

    def text(self, path: Path) -> str:
        """A file's text."""
        try:
            text = decode(self.data(path))
        except UnicodeError as error:
            raise InputError(f"{path}: cannot be decoded as text ({error}). Save it as UTF-8.") from None
        # Published models hold the odd stray NUL, which OpenDSS passes over.
        text = text.rstrip("\0")
        if text.count("\0") > max(4, len(text) // 200):
            raise InputError(f"{path}: is a binary file, not text.")
        return _ODD_SPACES.sub(" ", text.replace("\r\n", "\n").replace("\r", "\n"))

    def unchanged(self) -> bool:
        """Whether every name still leads to the same file, with the same content."""
        try:
            return all(locate(*name) == path for name, path in self._located.items()) and all(
                hashlib.sha256(read_bytes(path, max_bytes=MOST_BYTES)).digest() == digest
                for path, digest in self._digests.items()
            )
        except InputError:
            return False

    def coordinates(self, path: Path, notes: list[str]) -> dict[str, tuple[float, float]]:
        """The rows `bus, x, y` of a file. They only serve the map, so a bad row is noted, not refused."""
        points, unread = {}, []
        for number, line in numbered_lines(self.text(path)):
            if ";" in line:
                line = line.replace(" ", "").replace(",", ".").replace(";", ",")
            words = split(line.replace("\N{MINUS SIGN}", "-"))
            if len(words) >= 3 and (point := as_point(*(word.value.strip('"') for word in words[1:3]))):
                points[words[0].text.lower()] = point
            elif words and (points or re.search(r"\d", line)):  # else a title or a header
                unread.append(number)
        if unread:
            notes.append(
                f"{path}: skipped {len(unread)} row(s) that are not `bus, x, y`, from line {unread[0]}."
            )
        return points

    def array(self, folder: Path, word: Word, where: str) -> Word:
        """The word with an array such as `(file=x.csv col=2 header=yes)` replaced by the file's values."""
        if not _FILE_ARRAY.match(word.value):
            return word
        first, *options = split(word.text) or [word]
        path = self.find(folder, first.text)
        if path is None or not path.is_file():
            raise InputError(f"{where}: cannot find the file {first.text!r} in {folder}.")
        if first.name in _BINARY_TYPES:
            data, dtype = self.data(path), np.dtype(_BINARY_TYPES[first.name])
            values = [str(value) for value in np.frombuffer(data, dtype, len(data) // dtype.itemsize)]
        else:
            values = self._column(path, {option.name[:1]: option.text.lower() for option in options})
        return Word(word.name, f"[{' '.join(values)}]")

    def curve(self, folder: Path, kind: str, word: Word, where: str) -> list[Word]:
        """Properties that hold the same values as a curve's `csvfile=`, `sngfile=` or the like."""
        if kind == "spectrum":  # only harmonic studies read it
            return [Word(name, "1") for name in ("numharm", "harmonic", "%mag", "angle")]
        form = {"s": "sngfile", "d": "dblfile"}.get(word.name[0], "file")
        names = ["xarray", "yarray"] if kind == "xycurve" else ["mult", "qmult"][: 1 + (word.name[0] == "p")]
        arrays = [
            self.array(folder, Word(name, f'[{form}="{word.text}" col={column}]'), where)
            for column, name in enumerate(names, 1)
        ]
        if form != "file" and kind == "xycurve":
            pairs = arrays[0].text.split()
            arrays = [Word(name, f"[{' '.join(pairs[first::2])}]") for first, name in enumerate(names)]
        return [Word("npts", str(len(arrays[0].text.split()))), *arrays]

    def _column(self, path: Path, options: dict[str, str]) -> list[str]:
        lines = list(numbered_lines(self.text(path)))[options.get("h", "").startswith(("y", "t")) :]
        values = []
        for number, line in lines:
            if cells := split(line):
                try:
                    values.append(repr(float(cells[int(options.get("c", 1)) - 1].text)))
                except (ValueError, IndexError):
                    raise InputError(f"{path}, line {number}: expected a number in {line[:60]!r}.") from None
        return values


def as_point(x: str, y: str) -> tuple[float, float] | None:
    """Two finite numbers, or None."""
    try:
        point = float(x), float(y)
    except ValueError:
        return None
    return point if all(map(math.isfinite, point)) else None
