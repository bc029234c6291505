"""The versioned envelope around every stored format, and CSV that is safe in a spreadsheet."""

import csv
import io
import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from g2g_env.errors import InputError
from g2g_env.files.text import MAX_BYTES, read_text, write_atomic

_FORMULA_STARTS = ("=", "+", "-", "@")


def envelope(kind: str, version: int) -> dict[str, Any]:
    """Return the keys that mark a stored file as `kind` at `version`."""
    return {"format": f"g2g-{kind}", "version": version}


def check_envelope(data: object, kind: str, version: int, where: str | Path) -> dict[str, Any]:
    """Return `data` without its envelope, if it is a `kind` no newer than `version`.

    The stored version may be a string of digits, as it is in safetensors metadata.
    """
    if not isinstance(data, Mapping) or data.get("format") != f"g2g-{kind}":
        found = data.get("format") if isinstance(data, Mapping) else None
        detail = f" (its format is {found!r:.60})" if found else ""
        raise InputError(f"{where}: is not a g2g-{kind} file{detail}.")
    stored = str(data.get("version"))
    if not stored.isdecimal() or len(stored) > 9 or int(stored) < 1:
        raise InputError(f"{where}: its version {stored:.20} is not a version of the g2g-{kind} format.")
    if int(stored) > version:
        raise InputError(
            f"{where}: is version {stored} of the g2g-{kind} format, newer than the version {version} that "
            "this release reads. Upgrade g2g-env."
        )
    return {key: value for key, value in data.items() if key not in ("format", "version")}


def write_json(
    path: str | Path, kind: str, version: int, body: Mapping[str, Any], *, indent: int | None = None
) -> None:
    """Write `body` in its envelope, atomically. NumPy values become plain ones; NaN is an error."""
    data = {**envelope(kind, version), **body}
    separators = (",", ":") if indent is None else None
    text = json.dumps(data, indent=indent, separators=separators, allow_nan=False, default=_plain)
    write_atomic(path, text + "\n")


def read_json(path: str | Path, kind: str, version: int, *, max_bytes: int = MAX_BYTES) -> dict[str, Any]:
    """Return the body that `write_json` stored, refusing a truncated, foreign or newer file by name."""
    data = read_plain_json(path, f"a g2g-{kind} file", max_bytes=max_bytes)
    return check_envelope(data, kind, version, path)


def read_plain_json(path: str | Path, expected: str, *, max_bytes: int = MAX_BYTES) -> object:
    """Parse any JSON file. `expected` says in errors what it should be, as in "a leaderboard file"."""
    text = read_text(path, max_bytes=max_bytes)
    try:
        return json.loads(text)
    except RecursionError:
        raise InputError(f"{path}: is nested too deeply to be {expected}.") from None
    except ValueError as error:
        raise InputError(f"{path}: is truncated, or not {expected} (not valid JSON: {error}).") from None


def write_csv(path: str | Path, rows: Iterable[Mapping[str, object]]) -> None:
    """Write rows under the union of their keys. Text that a spreadsheet would run gets a leading `'`."""
    table = list(rows)
    columns = list(dict.fromkeys(key for row in table for key in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_as_text, columns))
    writer.writerows([_as_text(row.get(column)) for column in columns] for row in table)
    write_atomic(path, text.getvalue())


def _as_text(cell: object) -> object:
    if isinstance(cell, str | Path) and str(cell).lstrip().startswith(_FORMULA_STARTS):
        return f"'{cell}"
    return cell


def _plain(value: Any) -> object:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Path):
        return str(value)
    raise TypeError(f"{type(value).__name__} cannot be stored as JSON")
