"""Printing on a console whose code page lacks some characters."""

import codecs
import io
import sys

# Each is as wide as what it stands for, so that tables stay aligned.
_STAND_INS = {"·": "*", "±": "~", "µ": "u", "²": "2", "…": "~", "\N{MINUS SIGN}": "-", "\N{EN DASH}": "-"}


def _spelled(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    lacking = error.object[error.start : error.end]
    return "".join(_STAND_INS.get(character, ascii(character)[1:-1]) for character in lacking), error.end


def print_anything() -> None:
    """Let standard output and error spell what they cannot encode, where they would raise."""
    codecs.register_error("g2g", _spelled)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="g2g")
