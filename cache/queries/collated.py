"""Equality of strings under a collation, as clauses that compare bytes."""

import functools
from collections.abc import Iterable, Mapping, Sequence

from ...kernels.regex import charset
from ...kernels.regex.folding import Case
from ..documents.collation import Collation
from ..rawbson.elements import Element
from .clauses import Clause, Doubted, EqualsAny, HasChars, Matches, all_of, any_of

_MOST_CHARS = 200  # Of all the strings together. Past that, only their starts are compared.
_START_CHARS = 8
_MOST_STRINGS = 64


def equal_under(collation: Collation, field: bytes, strings: Sequence[Element]) -> Clause:
    """The same bytes are always equal. Other values are ruled out by the weights of their known characters."""
    weights, same = collation.weights, EqualsAny(field, tuple(strings))
    if not weights or len(strings) > _MOST_STRINGS:
        return any_of([same, Doubted(Matches(field, b""))])
    texts = [string.value[4:-1].decode(errors="replace") for string in strings]
    alike, odd, not_plain = _classes(collation)
    is_whole = sum(map(len, texts)) <= _MOST_CHARS and all(char in weights for text in texts for char in text)
    patterns = (_loosely(text, alike, odd) if is_whole else _starting(text, alike, odd) for text in texts)
    candidates: Clause = Matches(field, rf"\A(?:{'|'.join(patterns)})".encode())
    if not (is_whole and "".join(texts).isascii()):
        return any_of([same, Doubted(candidates)])
    # A value of plain ASCII is then settled here.
    folded = "|".join("".join(_escaped(char) for char in text.lower()) for text in texts)
    sure = Matches(field, rf"\A(?:{folded})\z".encode(), b"", Case.LOWER) if collation.ignores_case else same
    return any_of([sure, Doubted(all_of([HasChars(field, not_plain), candidates]))])


def _escaped(char: str) -> str:
    return rf"\x{{{ord(char):x}}}"


@functools.lru_cache(maxsize=32)
def _classes(collation: Collation) -> tuple[Mapping[str, str], str, charset.Ranges]:
    """For each known character, a class of those that weigh the same. A class of the unknown. All but plain ASCII."""
    weights = collation.weights
    plain = charset.points(ord(char) for char in weights if char.isascii())
    by_weight = {weight: _listed(char for char in weights if weights[char] == weight) for weight in {*weights.values()}}
    alike = {char: f"[{by_weight[weight]}]" for char, weight in weights.items()}
    return alike, f"[^{_listed(weights)}]", charset.complement(plain)


def _listed(chars: Iterable[str]) -> str:
    """For a class. It is parsed with every query, so it is kept short."""
    spans = ([chr(low)] if low == high else [chr(low), chr(high)] for low, high in charset.points(map(ord, chars)))
    return "".join("-".join(end if end.isalnum() else _escaped(end) for end in span) for span in spans)


def _loosely(text: str, alike: Mapping[str, str], odd: str) -> str:
    """Unknown characters may stand anywhere, and for any of the text's."""
    return f"{odd}*" + "".join(f"(?:{alike[char]}{odd}*)?" for char in text) + r"\z"


def _starting(text: str, alike: Mapping[str, str], odd: str) -> str:
    """The value agrees with the text until either has an unknown character."""
    pattern = ""
    for char in reversed(text[:_START_CHARS]):
        pattern = f"(?:{odd}|{alike[char]}{pattern})" if char in alike else ""
    return pattern
