r"""The sets that have names: ``\d``, ``[:alpha:]``, ``\p{Lu}`` and their kin."""

import functools
import string
import unicodedata

from .charset import ALL, ASCII, Bounds, Ranges, points, union, without
from .tree import UnsupportedPattern


def _of(text: str) -> Ranges:
    return points(map(ord, text))


LETTERS = _of(string.ascii_letters)
WORD = _of(string.ascii_letters + string.digits + "_")
VERTICAL_SPACE = _of("\n\v\f\r\x85\u2028\u2029")
_HORIZONTAL_SPACE = union(_of("\t \xa0\u1680\u180e\u202f\u205f\u3000"), [(0x2000, 0x200A)])

_POSIX: dict[str, Ranges] = {
    "alnum": _of(string.ascii_letters + string.digits),
    "alpha": LETTERS,
    "ascii": ASCII,
    "blank": _of(" \t"),
    "cntrl": ((0, 0x1F), (0x7F, 0x7F)),
    "digit": _of(string.digits),
    "graph": ((0x21, 0x7E),),
    "lower": _of(string.ascii_lowercase),
    "print": ((0x20, 0x7E),),
    "punct": _of(string.punctuation),
    "space": _of(string.whitespace),
    "upper": _of(string.ascii_uppercase),
    "word": WORD,
    "xdigit": _of(string.hexdigits),
}
_SHORTHANDS = {"d": "digit", "s": "space", "w": "word"}

_CATEGORIES = {"C": "cfnos", "L": "lmotu", "M": "cen", "N": "dlo", "P": "cdefios", "S": "ckmo", "Z": "lps"}
# Scripts with no ASCII character. One that is not listed is still matched, only less selectively.
_OTHER_SCRIPTS = frozenset(
    {"Arabic", "Armenian", "Bengali", "Cyrillic", "Devanagari", "Georgian", "Greek", "Han", "Hangul"}
    | {"Hebrew", "Hiragana", "Katakana", "Tamil", "Thai"}
)
_UNKNOWN = Bounds((), ALL)


def shorthand(letter: str, unicode: bool) -> Bounds:
    r"""``\d \s \w \h \v`` and their negations. ``unicode`` is the effect of ``(*UCP)``."""
    name = letter.lower()
    if name in _SHORTHANDS:
        bounds = posix(_SHORTHANDS[name], caseless=False, unicode=unicode)
    else:
        bounds = Bounds.exactly(_HORIZONTAL_SPACE if name == "h" else VERTICAL_SPACE)
    return bounds.negated() if letter.isupper() else bounds


def posix(name: str, caseless: bool, unicode: bool) -> Bounds:
    if name not in _POSIX:
        raise UnsupportedPattern("an unknown POSIX class")
    if unicode and name in ("lower", "upper"):
        return unicode_property("Ll" if name == "lower" else "Lu", caseless)
    bounds = Bounds.exactly(LETTERS if caseless and name in ("lower", "upper") else _POSIX[name])
    return bounds.unknown_beyond_ascii() if unicode else bounds


@functools.lru_cache(maxsize=256)
def unicode_property(name: str, caseless: bool) -> Bounds:
    r"""``\p{name}``: known for ASCII, and left to the server for every other character."""
    if name == "Any":
        return Bounds.exactly(ALL)
    if caseless and name in ("Ll", "Lu", "Lt"):  # Recent PCRE2 applies the i option here; older ones do not.
        return Bounds(_in_category(name), LETTERS).unknown_beyond_ascii()
    if name in ("L&", "Latin"):
        known = LETTERS
    elif name == "Common":
        known = without(ASCII, LETTERS)
    elif name in _OTHER_SCRIPTS:
        known = ()
    elif len(name) <= 2 and name[:1] in _CATEGORIES and name[1:] in _CATEGORIES[name[0]]:
        known = _in_category(name)
    else:
        return _UNKNOWN
    return Bounds.exactly(known).unknown_beyond_ascii()


def _in_category(name: str) -> Ranges:
    return points(point for point in range(0x80) if unicodedata.category(chr(point)).startswith(name))
