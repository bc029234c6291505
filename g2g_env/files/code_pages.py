"""Guess the Windows code page of text that is not Unicode.

Statistical detectors need paragraphs, and our files hold a few names among their numbers. So each code page
is asked how much of its own reading looks like words in its script.
"""

import re
from collections.abc import Callable
from functools import partial

_WORD = re.compile(r"[^\W\d_]*[^\x00-\x7f](?:[^\W\d_]|[^\x00-\x7f])*")
_SIGNS = "°²³µ€£¥§©®±·×÷¼½¾–—‘’“”„«»…•™№¿¡ºª\xa0"  # noqa: RUF001
_SIGN = re.compile(f"[{_SIGNS}]")
_HEAP_OF_SIGNS = re.compile(f"[{_SIGNS[:-1]}]{{3}}|[‘’“”•–—][¼½¾§©®±×÷¥¿¡ºª]")  # noqa: RUF001
_WESTERN = "àáâãäåæçèéêëìíîïðñòóôõöøùúûüýþßœšž"
_CENTRAL = "áâäăąćçčďđéëęěíîĺľłńňóôöőŕřśşšţťúüůűýźżžß"


def _in_alphabet(letters: str, word: str) -> bool:
    """Whether `word` is spelt with `letters` as a Latin script is, or without ASCII as any other is."""
    parts = _SIGN.split(word)
    if _HEAP_OF_SIGNS.search(word):
        return False
    if sum(len(part) > 1 for part in parts) > 1 and not re.search("[’–—\xa0·]", word):  # noqa: RUF001
        return False
    for part in parts:
        own = [letter for letter in part.lower() if not letter.isascii()]
        if own and not (all(letter in letters for letter in own) and _is_cased(part.replace("ß", ""))):
            return False
        if "á" in letters and len(own) > max(1, len(part) * 2 // 3):
            return False
        if "á" not in letters and 0 < len(own) < len(part):
            return False
    return True


def _is_cased(word: str) -> bool:
    # The first letter may be a unit's prefix, as in kWh.
    return len(word) < 3 or word.isupper() or word[2:].islower()


def _in_common_rows(encoding: str, rows: tuple[tuple[int, int], ...], word: str) -> bool:
    """Whether `word` keeps to the parts of a two-byte code page that hold everyday characters."""
    codes = [letter.encode(encoding) for letter in word if not letter.isascii()]
    lowest_trail = 0xA1 if encoding in ("gbk", "cp949") else 0x40
    return all(
        len(code) == 2 and code[1] >= lowest_trail and any(low <= code[0] <= high for low, high in rows)
        for code in codes
    )


# In a tie the earlier wins.
_IS_WORD: dict[str, Callable[[str], bool]] = {
    "cp1252": partial(_in_alphabet, _WESTERN),
    "cp1251": partial(_in_alphabet, "абвгдеёжзийклмнопрстуфхцчшщъыьэюяіїєґў"),
    "cp932": partial(_in_common_rows, "cp932", ((0x81, 0x83), (0x88, 0x98))),
    "cp1250": partial(_in_alphabet, _CENTRAL),
    "cp949": partial(_in_common_rows, "cp949", ((0xA1, 0xA3), (0xB0, 0xC8))),
    "gbk": partial(_in_common_rows, "gbk", ((0xA1, 0xA3), (0xB0, 0xD7))),
    "cp950": partial(_in_common_rows, "cp950", ((0xA1, 0xA2), (0xA4, 0xC6))),
}


def guess_code_page(data: bytes) -> str:
    """Return the code page that reads `data` best; latin-1, which reads anything, if none can."""
    lines = dict.fromkeys(line for line in data.splitlines() if not line.isascii())
    sample = b"\n".join(list(lines)[:200])
    shares = {"latin-1": -1.0}
    for encoding, is_word in _IS_WORD.items():
        try:
            data.decode(encoding)
            words = _WORD.findall(re.sub(r"[\x00-\x7f]{40,}", " ", sample.decode(encoding)[:20_000]))
            shares[encoding] = sum(len(word) for word in words if is_word(word)) / sum(map(len, words), 1e-9)
        except UnicodeError:
            continue
    best = max(shares.values())
    return next(encoding for encoding, share in shares.items() if share > best - 0.05)
