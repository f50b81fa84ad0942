"""A collation, and the little that is known here of how it compares strings.

Strings compare first by their characters' *primary weights*, which ignore case and accents. Those are known for
ASCII and for accented Latin letters, in the locales that leave them as Unicode has them. Any other character may
weigh anything, or nothing.
"""

import functools
import string
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

PLAIN_LOCALES = frozenset({"en", "en_US", "de", "fr", "fr_CA", "it", "nl", "pt", "id", "ms", "ga", "sw"})
KNOWN_POINTS = 0x250  # No later character has a known weight.

_PUNCTUATION = "\t\n\v\f\r _-,;:!?.'\"()[]{}@*/\\&#%`^+<=>|~$"  # In order. Digits follow, and then letters.
_USUAL = {"caseLevel": False, "caseFirst": "off", "maxVariable": "punct", "normalization": False, "backwards": False}
_OPTIONS = frozenset({"locale", "strength", "numericOrdering", "alternate", "version", *_USUAL})


class Collation(NamedTuple):
    locale: str
    strength: int = 3
    ignores_case: bool = False
    counts_digits: bool = False  # numericOrdering.
    skips_punctuation: bool = False
    others: tuple[object, ...] = ()  # The options that are not at their usual values.

    @classmethod
    def of(cls, options: Mapping[str, Any] | None) -> Self | None:
        """None for the simple one, which compares bytes. Raises ValueError. mongod is left to find other faults."""
        if not options or options.get("locale") == "simple":
            return None
        locale, strength = options.get("locale"), options.get("strength", 3)
        if not isinstance(locale, str) or strength not in (1, 2, 3, 4, 5) or not options.keys() <= _OPTIONS:
            raise ValueError("an unusual collation")
        others = tuple(
            (name, str(options[name])) for name, usual in _USUAL.items() if options.get(name, usual) != usual
        )
        ignores_case, shifted = strength <= 2 and not options.get("caseLevel"), options.get("alternate") == "shifted"
        return cls(locale, int(strength), ignores_case, bool(options.get("numericOrdering")), shifted, others)

    @property
    def weights(self) -> Mapping[str, int]:
        """Of the characters whose weights are known, from 1 to under 127."""
        return _weights(self.counts_digits, self.skips_punctuation) if self.locale in PLAIN_LOCALES else {}


@functools.cache
def _weights(without_digits: bool, without_punctuation: bool) -> dict[str, int]:
    ordered = "" if without_punctuation else _PUNCTUATION
    ordered += ("" if without_digits else string.digits) + string.ascii_lowercase
    weights = {char: weight for weight, char in enumerate(ordered, start=1)}
    for char in map(chr, range(KNOWN_POINTS)):
        if (base := unicodedata.normalize("NFD", char)[0]) in string.ascii_letters:
            weights[char] = weights[base.lower()]
    return weights
