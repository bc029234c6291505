"""The words of OpenDSS's script language, and the files that hold them."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from g2g_env.files.text import resolve_path

_PAIRS = {'"': '"', "'": "'", "(": ")", "[": "]", "{": "}"}
_QUOTED = r""""[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?"""
_BARE = r"(?:[^ \t,=!/]|/(?!/))+"
_WORD = re.compile(rf"[ \t]*(?:({_QUOTED}|{_BARE})[ \t]*(=)[ \t]*)?({_QUOTED}|{_BARE})?[ \t]*(,)?")


class Word(NamedTuple):
    """`name=value`, or a value alone. The value keeps its quotes or brackets."""

    name: str
    value: str

    @property
    def text(self) -> str:
        """The value without its quotes."""
        closer = _PAIRS.get(self.value[:1])
        return self.value if closer is None else self.value[1:].removesuffix(closer).strip()

    def __str__(self) -> str:
        return f"{self.name}={self.value}" if self.name else self.value


def split(line: str) -> list[Word]:
    """A line's words, up to its comment. OpenDSS too stops at the first empty value."""
    words = []
    for name, _, value, _ in _WORD.findall(line):
        if not value:
            break
        closer = _PAIRS.get(value[0])
        if closer is not None and (len(value) == 1 or value[-1] != closer):
            value += closer
        words.append(Word(Word("", name).text.lower() if name else "", value))
    return words


def expand(given: str, names: Sequence[str]) -> str | None:
    """The name that OpenDSS takes `given` for: itself, or else the first one that it abbreviates."""
    if given in names:
        return given
    return next((name for name in names if given and name.startswith(given)), None)


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line outside block comments, which open at the start of a line and take all of their last."""
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        if in_comment or line.lstrip().startswith("/*"):
            in_comment = "*/" not in line
        else:
            yield number, line


def locate(folder: Path, written: str) -> Path | None:
    """The file or folder that Windows would find for a name in a script. None if there is none."""
    try:
        found = resolve_path(written, folder)
        return found.resolve() if found.exists() else None
    except (OSError, RuntimeError):  # a name that is too long, a loop of links, an unknown user's "~"
        return None
