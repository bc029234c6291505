"""Flattens a feeder's files into the commands that build its circuit, and nothing else.

OpenDSS never sees a user's file or a path. It gets these commands, written again from their parsed
words, so it starts no program, writes no file and stays in the working directory.
"""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from g2g_env.errors import InputError, unknown
from g2g_env.grid import elements
from g2g_env.grid.engine import Engine
from g2g_env.grid.sources import Sources, as_point
from g2g_env.grid.syntax import Word, expand, numbered_lines, split

MOST_NESTING = 32
MOST_LINES = 2_000_000

_EDITS = {"new", "edit", "batchedit", "select"}
_CIRCUIT_COMMANDS = {
    *("enable", "disable", "open", "close", "remove", "reconductor", "makeposseq", "allocateloads"),
    *("calcvoltagebases", "setkvbase", "setloadandgenkv", "makebuslist", "reprocessbuses"),
}
_CIRCUIT_OPTIONS = {
    *("voltagebases", "defaultbasefrequency", "basefrequency", "frequency", "earthmodel", "cktmodel"),
    *("loadmult", "genmult", "allocationfactors", "cfactors", "numallociterations", "allowduplicates"),
    *("controlmode", "maxcontroliter", "maxiterations", "longlinecorrection"),
}


class Statement(NamedTuple):
    """One command for OpenDSS, and the file and line that it came from."""

    text: str
    where: str


@dataclass
class Script:
    """A feeder's files, flattened."""

    statements: list[Statement] = field(default_factory=list)
    coordinates: dict[str, tuple[float, float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    sources: Sources = field(default_factory=Sources)


def read_script(path: Path, engine: Engine) -> Script:
    """Read a master file and all that it includes. `engine` supplies the language's vocabulary."""
    reader = _Reader(engine, with_shapes=False)
    reader.include(path, str(path))
    if reader.shapes_set_power:
        reader = _Reader(engine, with_shapes=True)
        reader.include(path, str(path))
    if reader.skipped:
        listed = ", ".join(f"{name} ({count})" for name, count in reader.skipped.items())
        reader.script.notes.append(f"Skipped, as no part of a snapshot of the circuit: {listed}.")
    return reader.script


class _Reader:
    def __init__(self, engine: Engine, *, with_shapes: bool) -> None:
        executive = engine.Executive
        self.commands = [executive.Command(i + 1).lower() for i in range(executive.NumCommands())]
        self.options = [executive.Option(i + 1).lower() for i in range(executive.NumOptions())]
        self.kinds = ["circuit", *(name.lower() for name in engine.Basic.Classes())]
        self.script = Script()
        self.skipped: Counter[str] = Counter()
        self.with_shapes = with_shapes  # a snapshot ignores time series, which can be huge or absent
        self.shapes_set_power = False
        self.variables: dict[str, str] = {}
        self.open_files: list[Path] = []
        self.folder = Path()
        self.lines = 0
        self.kind = ""
        self.element = ""

    def include(self, path: Path, where: str) -> None:
        if path in self.open_files:
            raise InputError(f"{where}: {path.name} includes itself.")
        if len(self.open_files) >= MOST_NESTING:
            raise InputError(f"{where}: files are nested deeper than the limit of {MOST_NESTING}.")
        text = self.script.sources.text(path)
        self.lines += text.count("\n")
        if self.lines > MOST_LINES:
            raise InputError(f"{path}: the feeder exceeds the limit of {MOST_LINES:,} lines.")
        self.open_files.append(path)
        self.folder = path.parent
        for number, line in numbered_lines(text):
            if words := split(line.replace("~", "~ ", 1) if line.lstrip().startswith("~") else line):
                self.take(words, f"{path}, line {number}")
        self.open_files.pop()

    def take(self, words: list[Word], where: str) -> None:
        if self.variables and words[0].value.lower() != "var":
            words = [self.substituted(word) for word in words]
        first, *rest = words
        if first.name:  # `Class.name.property=value`, or a property of the last element
            target, _, name = first.name.rpartition(".")
            self.edit("edit", target, [Word(name, first.value), *rest], where)
            return
        command = expand(first.text.lower(), self.commands)
        if command is None:
            raise unknown("OpenDSS command", first.text[:40], self.commands, where)
        if command == "doscmd":
            raise InputError(f"{where}: DOScmd runs a shell command, which a feeder file may not do.")
        if command in _EDITS and rest:
            self.edit(command, rest[0].text.lower(), rest[1:], where)
        elif command in ("more", "m", "~"):
            self.edit("~", "", rest, where)
        elif command in ("set", "solve"):
            self.set_options(rest, where)
            if command == "solve":
                self.emit("solve", [], where)
        elif command in _CIRCUIT_COMMANDS:
            self.emit(command, rest, where)
            if command in ("open", "close", "enable", "disable") and rest:
                self.element = rest[0].text.lower()
            self.kind = ""
        else:
            self.take_other(command, rest, where)

    def take_other(self, command: str, words: list[Word], where: str) -> None:
        """Commands that the reader carries out itself, or skips."""
        written = words[0].text if words else ""
        if command in ("redirect", "compile"):
            self.redirect(words, where, keep_folder=command == "compile")
        elif command == "cd":
            self.change_folder(written, where)
        elif command in ("clear", "clearall"):
            statements = self.script.statements
            statements[:] = [each for each in statements if each.text.startswith("set defaultbasefreq")]
            self.script.coordinates.clear()
        elif command == "var":
            self.variables |= {word.name: self.substituted(word).value for word in words if word.name}
        elif command in ("buscoords", "latlongcoords"):
            path = self.script.sources.find(self.folder, written)
            if path is None or not path.is_file():
                self.script.notes.append(f"{where}: the bus coordinates file {written!r} is missing.")
                return
            for bus, (x, y) in self.script.sources.coordinates(path, self.script.notes).items():
                self.script.coordinates[bus] = (x, y) if command == "buscoords" else (y, x)
        elif command == "setbusxy" and len(words) == 3:
            given = {word.name[:1] or key: word.text for key, word in zip("bxy", words, strict=True)}
            if point := as_point(given.get("x", ""), given.get("y", "")):
                self.script.coordinates[given.get("b", "").lower()] = point
        else:
            self.skipped[command.capitalize()] += 1

    def redirect(self, words: list[Word], where: str, *, keep_folder: bool) -> None:
        written = words[0].text if words else ""
        for name in (written, f"{written}.dss", " ".join(word.text for word in words)):
            if (path := self.script.sources.find(self.folder, name)) and path.is_file():
                folder = path.parent if keep_folder else self.folder
                self.include(path, where)
                self.folder = folder
                return
        raise InputError(f"{where}: cannot find the file {written!r} in {self.folder}.")

    def change_folder(self, written: str, where: str) -> None:
        folder = self.script.sources.find(self.folder, written)
        if folder is None:
            self.script.notes.append(f"{where}: the folder {written!r} is missing; stayed in {self.folder}.")
        self.folder = folder or self.folder

    def set_options(self, words: list[Word], where: str) -> None:
        for word in words:
            option = expand(word.name, self.options)
            if option == "datapath":
                self.change_folder(word.text, where)
            elif option in ("object", "element"):
                self.edit("select", word.text.lower(), [], where)
            elif option in _CIRCUIT_OPTIONS:
                value = self.script.sources.array(self.folder, word, where).value
                self.emit("set", [Word(option, value)], where)
            elif option is None and word.name:
                self.script.notes.append(f"{where}: skipped the unknown option {word.name!r}.")
            else:
                self.skipped[f"Set {option or word.text}"] += 1

    def edit(self, command: str, target: str, words: list[Word], where: str) -> None:
        if command != "~" and "." not in target:  # the class, or the element too, is the last one's
            target = f"{self.element.partition('.')[0]}.{target}" if target else self.element
        elif command == "~" and not self.kind:
            command, target = "edit", self.element
        if command != "~":
            if not target:
                raise InputError(f"{where}: no element has been named for these properties.")
            self.kind, self.element = target.partition(".")[0], target
            if self.kind not in self.kinds:
                raise unknown("element class", self.kind, self.kinds, where)
        words = self.properties(words, where)
        if command != "~":
            words.insert(0, Word("", quoted(target, where)))
        self.emit(command, words, where)

    def properties(self, words: list[Word], where: str) -> list[Word]:
        if self.kind in elements.SHAPES and not (self.with_shapes and self.kind == "loadshape"):
            self.shapes_set_power |= elements.sets_power(words)
            return [Word("npts", "1")] + [Word("mult", "[1]")] * (self.kind == "loadshape")
        inlined = []
        for word in elements.vetted(self.kind, words, where):
            if elements.is_data_file(self.kind, word):
                inlined += self.script.sources.curve(self.folder, self.kind, word, where)
            else:
                inlined.append(self.script.sources.array(self.folder, word, where))
        return inlined

    def substituted(self, word: Word) -> Word:
        """The word with a leading `@variable` replaced. The variable's name ends at a dot."""
        name, dot, rest = word.text.partition(".")
        value = self.variables.get(name.lower())
        if value is None:
            return word
        return Word(word.name, f'"{Word("", value).text}{dot}{rest}"' if dot else value)

    def emit(self, command: str, words: list[Word], where: str) -> None:
        self.script.statements.append(Statement(" ".join([command, *map(str, words)]).lower(), where))


def quoted(name: str, where: str = "") -> str:
    """A name as one word of a command, whatever it holds."""
    if '"' in name:
        raise InputError(f"{where}: the name {name!r} cannot hold a double quote.")
    return f'"{name}"'
