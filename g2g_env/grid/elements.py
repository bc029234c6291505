"""What may be said of an element in a feeder's script: nothing that runs code or touches a file."""

from g2g_env.errors import InputError
from g2g_env.grid.syntax import Word, expand

SHAPES = ("loadshape", "tshape", "priceshape", "growthshape")

_DATA_FILES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")
_LIBRARIES = ("usermodel", "shaftmodel", "dynadll")
_OUTPUTS = ("debugtrace",)

# How many leading properties of a class are plain values. Later ones must be given by name, to be checked.
_PLAIN_PROPERTIES = {
    "generator": 20,
    "pvsystem": 20,
    "storage": 20,
    "capcontrol": 16,
    "regcontrol": 16,
    "indmach012": 8,
    "xycurve": 4,
    "spectrum": 4,
    **dict.fromkeys(SHAPES, 3),
}
# Short names that OpenDSS reads as a harmless property, though they also start one of those above.
_HARMLESS = {"d", "de", "s", "p"}


def is_data_file(kind: str, word: Word) -> bool:
    """Whether this property names a file that holds a whole curve."""
    curves = (*SHAPES, "xycurve", "spectrum")
    return kind in curves and word.name not in ("s", "p") and expand(word.name, _DATA_FILES) is not None


def vetted(kind: str, words: list[Word], where: str) -> list[Word]:
    """The properties of an element of class `kind`, without those that write files."""
    if kind in ("monitor", "energymeter"):
        return _without_actions(words)
    if kind not in _PLAIN_PROPERTIES:
        return words
    kept = []
    for position, word in enumerate(words):
        if not word.name and (position >= _PLAIN_PROPERTIES[kind] or (position and words[position - 1].name)):
            raise InputError(f"{where}: give the {kind}'s value {word.value[:40]} a name, as in name=value.")
        if kind in SHAPES and word.name.startswith("mem"):  # memory mapping needs the files
            continue
        if word.name in _HARMLESS or kind in SHAPES:
            kept.append(word)
        elif expand(word.name, _LIBRARIES):
            if word.text:
                raise InputError(
                    f"{where}: {word} would load a program library, which a feeder file may not do. "
                    "Remove it and use one of OpenDSS's own models."
                )
        elif not expand(word.name, _OUTPUTS):
            kept.append(word)
    return _without_actions(kept) if kind in SHAPES else kept


def _without_actions(words: list[Word]) -> list[Word]:
    """Drop `action=save` and its like, named or in its place after two or more other values."""
    return [
        word
        for position, word in enumerate(words)
        if not (expand(word.name, ("action",)) and word.text[:1].lower() != "n")
        and (word.name or (position < 2 and not words[0].name) or word.value[0] in "[(0123456789")
    ]


def sets_power(words: list[Word]) -> bool:
    """Whether a shape says `useactual=yes`, which makes its peak the power of the loads that use it."""
    return any(expand(word.name, ("useactual",)) and word.text[:1].lower() in ("y", "t") for word in words)
