"""What `g2g init`, `g2g hosting` and `g2g check` share."""

import argparse
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from textwrap import wrap

from g2g_env.errors import InputError
from g2g_env.grid import Feeder


def positive(text: str) -> float:
    """An argument that is a finite number above 0."""
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 < value < math.inf:
        raise argparse.ArgumentTypeError(f"needs a number above 0, such as 1.5; got {text!r}")
    return value


def listed(given: Sequence[str]) -> list[str]:
    """The names in arguments such as "a,b" and "[a,b]"."""
    names = (name.strip() for text in given for name in text.removeprefix("[").removesuffix("]").split(","))
    return list(dict.fromkeys(filter(None, names)))


def add_bus_option(parser: "argparse._ActionsContainer", purpose: str) -> None:
    parser.add_argument("--bus", nargs="+", action="extend", default=[], metavar="B", help=purpose)


def named_buses(feeder: Feeder, given: Sequence[str]) -> list[str]:
    """The feeder's spelling of the buses of `--bus`."""
    names = (
        name for text in given for name in ([text] if text.lower() in feeder.bus_phases else listed([text]))
    )
    return list(dict.fromkeys(feeder.bus(name, "--bus") for name in names))


def check_out(folder: Path, names: Sequence[str], overwrite: bool) -> None:
    """Refuse now, and not after the work, if these files cannot or may not be written."""
    nearest = next(place for place in (folder, *folder.resolve().parents) if place.exists())
    if not nearest.is_dir():
        raise InputError(f"--out {folder}: {nearest} is a file; name a folder.")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"--out {folder}: {nearest} cannot be written to.")
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"{path} is a folder. Choose another --out.")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists. Choose another --out, or pass --overwrite to replace it.")


def say(text: str) -> None:
    """Print, even if a name or a unit lies outside the terminal's code page."""
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "replace").decode(encoding))


def say_wrapped(label: str, text: str) -> None:
    """A label, and its text in a column beside it."""
    lines = wrap(text, 97, break_long_words=False, break_on_hyphens=False)
    say(f"{label:<12} " + f"\n{'':13}".join(lines))
