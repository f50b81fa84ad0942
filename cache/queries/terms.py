"""The operands in a ``$expr``: constants, and fields with the functions that ORMs wrap them in."""

from collections.abc import Iterator
from typing import NamedTuple

from ...kernels.regex.folding import Case
from ..documents import forms
from ..documents.paths import MISSING
from ..forward import Forward, Reason
from ..rawbson import kinds
from ..rawbson.elements import Element, array_of, elements_of
from .clauses import Clause, HasKind
from .ranks import NULLISH

MAX_DEPTH = 20
ABSENT, NULL = Element(MISSING, b"", b""), Element(kinds.NULL, b"", b"")
NOT_STRINGS = forms.ALL_KINDS - NULLISH - {kinds.STRING}

_CASES = {b"$toLower": Case.LOWER, b"$toUpper": Case.UPPER}
_SEARCHES = (b"$indexOfCP", b"$indexOfBytes")
# These give a result for any arguments.
_INFALLIBLE = frozenset(b"$and $or $not $eq $ne $gt $gte $lt $lte $cmp $ifNull $cond $type $isArray $isNumber".split())


class Field(NamedTuple):
    path: bytes
    nullish: dict[int, Element]  # What each of those kinds of row gives.
    case: Case = Case.KEPT
    is_text: bool = False  # Any other value than a string is converted to one, or is an error.


class Position(NamedTuple):
    """Where a constant string first occurs in a field."""

    field: Field
    needle: bytes


class TypeName(NamedTuple):
    path: bytes


Term = Element | Field | Position | TypeName | None
"""An element is a constant. None is some other value, which mongod cannot fail to compute."""


def unserved(name: bytes) -> Forward:
    return Forward(Reason.OPERATOR, f"{name[:40].decode(errors='replace')!r} is not served in this form within $expr")


def call_in(expression: Element) -> tuple[bytes, list[Element]]:
    """An operator and its arguments, or no name if the expression is not a call."""
    parts = expression.children() if expression.has_operators() else []
    if len(parts) > 1:
        raise unserved(parts[0].name)
    if not parts:
        return b"", []
    return parts[0].name, parts[0].children() if parts[0].kind == kinds.ARRAY and parts[
        0
    ].name != b"$literal" else parts


def is_infallible(expression: Element, depth: int = 0) -> bool:
    """Whether mongod computes it for every document with no error, and alike each time."""
    if depth > MAX_DEPTH:
        return False
    parts = expression.children()
    if expression.has_operators() and (len(parts) > 1 or parts[0].name not in _INFALLIBLE):
        return len(parts) == 1 and parts[0].name == b"$literal"
    return all(is_infallible(part, depth + 1) for part in parts)


def paths_in(expression: Element, depth: int = 0) -> Iterator[bytes]:
    """At least those that it reads. A variable other than ``$$REMOVE`` starts with $."""
    if depth > MAX_DEPTH:
        yield b"$"
    elif (text := expression.string()) and text.startswith(b"$") and text != b"$$REMOVE":
        yield text[1:]
    elif expression.name != b"$literal":
        for part in expression.children():
            yield from paths_in(part, depth + 1)


def term_of(expression: Element, raises: list[Clause], depth: int) -> Term:
    """Adds the rows on which it could fail to ``raises``. Raises Forward."""
    if depth > MAX_DEPTH:
        raise Forward(Reason.OPERATOR, f"the $expr nests more than {MAX_DEPTH} deep")
    if (text := expression.string()) and text.startswith(b"$"):
        if text.startswith(b"$$"):
            return ABSENT if text == b"$$REMOVE" else None
        return Field(text[1:], {kind: Element(kind, b"", b"") for kind in NULLISH})
    if expression.kind not in (kinds.DOCUMENT, kinds.ARRAY):
        return expression
    name, arguments = call_in(expression)
    if name == b"$literal":
        return arguments[0]
    if expression.kind == kinds.ARRAY or name in (*_CASES, *_SEARCHES, b"$toString", b"$ifNull", b"$concat", b"$type"):
        terms = [term_of(part, raises, depth + 1) for part in arguments or expression.children()]
        if term := _applied(name, terms, raises):
            return term
    if is_infallible(expression):
        return None
    raise unserved(name or b"an operand")


def _applied(name: bytes, terms: list[Term], raises: list[Clause]) -> Term:
    """None if it is not understood."""
    constants = [term for term in terms if isinstance(term, Element)]
    match name, terms:
        case b"", _ if len(constants) == len(terms):  # In an array, what is missing becomes null.
            return Element(kinds.ARRAY, b"", array_of(NULL if one is ABSENT else one for one in constants))
        case b"$concat", _ if len(constants) == len(terms) and all(one.kind == kinds.STRING for one in constants):
            return string_of(b"".join(one.value[4:-1] for one in constants))
        case b"$toLower" | b"$toUpper" | b"$toString", [Element(kind=kinds.STRING) as constant]:
            return _converted(constant, name)
        case b"$toLower" | b"$toUpper" | b"$toString", [Field() as field] if has_only_strings(field):
            raises.append(HasKind(field.path, NOT_STRINGS))
            nullish = {kind: _converted(value, name) for kind, value in field.nullish.items()}
            return Field(field.path, nullish, _CASES.get(name, field.case), is_text=True)
        case b"$ifNull", [Field() as field, Element() as default]:
            return field._replace(nullish={k: default if v.kind in NULLISH else v for k, v in field.nullish.items()})
        case b"$indexOfCP" | b"$indexOfBytes", [Field() as field, Element(kind=kinds.STRING) as needle]:
            if has_only_strings(field) and _is_utf8(needle):
                raises.append(HasKind(field.path, NOT_STRINGS))
                return Position(field, needle.value[4:-1])
        case b"$type", [Field(is_text=False) as field] if all(k == v.kind for k, v in field.nullish.items()):
            return TypeName(field.path)
    return None


def has_only_strings(field: Field) -> bool:
    """In place of what is missing or null."""
    return all(value.kind in NULLISH or _is_utf8(value) for value in field.nullish.values())


def _is_utf8(value: Element) -> bool:
    text = value.string()
    return text is not None and text.decode(errors="ignore").encode() == text


def string_of(text: bytes) -> Element:
    return Element(kinds.STRING, b"", (len(text) + 1).to_bytes(4, "little") + text + b"\0")


def number_of(number: int) -> Element:
    return elements_of({"": number})[0]


def _converted(value: Element, name: bytes) -> Element:
    """mongod changes the case of ASCII letters alone."""
    text = value.string()
    if name == b"$toString":
        return NULL if text is None else value
    return string_of((text or b"").lower() if name == b"$toLower" else (text or b"").upper())
