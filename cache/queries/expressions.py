"""``$expr`` as clauses.

An expression is not a filter. It does not look inside arrays, it compares values of different types, it tells
missing from null, and it can fail. So each test is settled for one kind of row at a time, and every row on which
mongod could fail is noted, whether or not an earlier test might have spared it.
"""

import operator
import re
from collections.abc import Callable, Iterable, Sequence

from ...kernels.regex.folding import Case
from ..documents import forms
from ..rawbson import kinds
from ..rawbson.elements import Element, elements_of
from .clauses import (
    EVERYTHING,
    NOTHING,
    Bound,
    Clause,
    Computed,
    EqualsAny,
    HasKind,
    InRange,
    Matches,
    MayExhaust,
    Not,
    Unknown,
    all_of,
    any_of,
)
from .operands import BOUNDS, can_bound
from .ranks import ANY_ARRAY, NULLISH, RANK, SEARCHABLE, TEXT, TYPE_NAMES
from .terms import (
    ABSENT,
    NOT_STRINGS,
    NULL,
    Field,
    Position,
    Term,
    TypeName,
    call_in,
    has_only_strings,
    number_of,
    term_of,
    unserved,
)

Verdict = bool | None  # None where only mongod can say.

_TESTS: dict[bytes, Callable[[int, int], bool]] = {
    b"$eq": operator.eq,
    b"$ne": operator.ne,
    b"$gt": operator.gt,
    b"$gte": operator.ge,
    b"$lt": operator.lt,
    b"$lte": operator.le,
}
_MIRRORED = {b"$gt": b"$lt", b"$gte": b"$lte", b"$lt": b"$gt", b"$lte": b"$gte"}
_FALSY = (ABSENT, NULL, *elements_of({"false": False, "zero": 0}))
_STRING = frozenset({kinds.STRING})
_OTHER_KINDS = forms.ALL_KINDS - NULLISH - {forms.UNKNOWN}
_KINDS_BY_RANK = {rank: frozenset(k for k in _OTHER_KINDS if RANK[k] == rank) for rank in RANK.values()}
_MOST_STRINGS = 100  # In a list that is compared after a change of case.


def clause_of(expression: Element, is_collated: bool, raises: list[Clause]) -> Clause:
    """Adds the rows on which it could fail to ``raises``. Raises Forward."""
    return _Translator(is_collated, raises).test(expression, depth=0)


def _by_kind(field: Field, verdict: Callable[[Element], Verdict], true: Iterable[int], unsure: Iterable[int]) -> Clause:
    """The rows that their kind alone settles. ``verdict`` judges what stands in for missing and null."""
    verdicts = {kind: verdict(value) for kind, value in field.nullish.items()}
    sure = frozenset([*true, *(kind for kind, holds in verdicts.items() if holds)])
    maybe = frozenset([forms.UNKNOWN, *unsure, *(kind for kind, holds in verdicts.items() if holds is None)])
    return HasKind(field.path, sure, maybe - sure)


def _among(kinds_: frozenset[int], clause: Matches | EqualsAny | InRange) -> Clause:
    return all_of([clause, HasKind(clause.field, kinds_)])


def _escaped(text: bytes) -> bytes:
    return re.sub(rb"[^\w\x80-\xff]", lambda found: b"\\x%02x" % found[0][0], text)


def _any(verdicts: Iterable[Verdict]) -> Verdict:
    found = set(verdicts)
    return True if True in found else None if None in found else False


class _Translator:
    def __init__(self, is_collated: bool, raises: list[Clause]) -> None:
        self._is_collated = is_collated
        self._raises = raises

    def test(self, expression: Element, depth: int) -> Clause:
        name, arguments = call_in(expression)
        if name in (b"$and", b"$or", b"$not") and (name != b"$not" or len(arguments) == 1) and depth < 20:
            parts = [self.test(one, depth + 1) for one in arguments]
            return all_of(parts) if name == b"$and" else any_of(parts) if name == b"$or" else Computed(Not(parts[0]))
        if name == b"$regexMatch":
            return Computed(self._regex_match(expression.children()[0], depth))
        if (name in _TESTS or name == b"$in") and len(arguments) == 2:
            if name in (b"$eq", b"$ne") and call_in(arguments[0])[0] == b"$regexMatch":
                return self._test_compared(name, arguments[0], arguments[1], depth)
            left, right = (term_of(one, self._raises, depth + 1) for one in arguments)
            if name == b"$in":
                return Computed(self._membership(left, right))
            if isinstance(left, Element):
                name, left, right = _MIRRORED.get(name, name), right, left
            if isinstance(right, Element) and left is not None:
                return self._comparison(name, left, right)
            return _unknown_test_of(arguments)
        term = term_of(expression, self._raises, depth)
        if isinstance(term, Field):
            return Computed(Not(self._equality(term, _FALSY)))
        return (
            self._constant(_any(self._holds(b"$eq", term, no) for no in _FALSY), True)
            if isinstance(term, Element)
            else Unknown()
        )

    def _test_compared(self, name: bytes, test: Element, other: Element, depth: int) -> Clause:
        """A test that is compared with true or false."""
        clause, constant = self.test(test, depth + 1), term_of(other, self._raises, depth + 1)
        if not isinstance(constant, Element) or constant.kind != kinds.BOOLEAN:
            return Unknown()
        return clause if any(constant.value) == (name == b"$eq") else Computed(Not(clause))

    def _constant(self, verdict: Verdict, negated: bool = False) -> Clause:
        return Unknown() if verdict is None else EVERYTHING if verdict != negated else NOTHING

    def _holds(self, name: bytes, left: Element, right: Element) -> Verdict:
        """Of two constants."""
        if {left.kind, right.kind} == {ABSENT.kind, kinds.MIN_KEY}:  # From 8.0, it depends on the engine that runs it.
            return None
        order = RANK[left.kind] - RANK[right.kind]
        if order or left.kind in NULLISH or left[::2] == right[::2]:
            return _TESTS[name](order, 0)
        if left.kind in TEXT and not self._is_collated:
            return _TESTS[name]((left.value[4:] > right.value[4:]) - (left.value[4:] < right.value[4:]), 0)
        if left.kind == kinds.BOOLEAN:
            return _TESTS[name](any(left.value), any(right.value))
        one, other = left.number(), right.number()
        if one is None or other is None or one != one or other != other:
            return None
        return _TESTS[name]((one > other) - (one < other), 0)

    def _comparison(self, name: bytes, left: Term, constant: Element) -> Clause:
        if isinstance(left, Element):
            return self._constant(self._holds(name, left, constant))
        if isinstance(left, Position):
            return Computed(self._position(name, left, constant))
        if isinstance(left, TypeName) and name in (b"$eq", b"$ne"):
            clause = self._type_among(left, [constant])
            return Computed(clause if name == b"$eq" else Not(clause))
        if not isinstance(left, Field):
            return Unknown()
        if name == b"$ne":
            return Computed(Not(self._equality(left, [constant])))
        is_bare = not left.is_text and all(kind == value.kind for kind, value in left.nullish.items())
        if name == b"$eq":
            indexable = EqualsAny(left.path, (constant,)) if constant.kind in SEARCHABLE else Unknown(left.path)
            return Computed(self._equality(left, [constant]), indexable if is_bare else None)
        bound = Bound(constant, *BOUNDS[name])
        within = InRange(left.path, (bound,)) if can_bound(constant) else None
        return Computed(self._beyond(name, left, constant, within), (within or Unknown(left.path)) if is_bare else None)

    def _equality(self, field: Field, constants: Sequence[Element]) -> Clause:
        def verdict(value: Element) -> Verdict:
            return _any(self._holds(b"$eq", value, constant) for constant in constants)

        searched = tuple(one for one in constants if one.kind in (TEXT if field.is_text else SEARCHABLE))
        if field.is_text and (field.case is Case.KEPT or not searched):
            unsure, equal = NOT_STRINGS, [_among(_STRING, EqualsAny(field.path, searched))]
        elif field.is_text and (self._is_collated or len(searched) > _MOST_STRINGS):
            unsure, equal = NOT_STRINGS | _STRING, []
        elif field.is_text:
            pattern = rb"\A(?:%b)\z" % b"|".join(_escaped(one.value[4:-1]) for one in searched)
            unsure, equal = NOT_STRINGS, [_among(_STRING, Matches(field.path, pattern, b"", field.case))]
        else:
            ranks = {RANK[one.kind] for one in constants if one.kind not in SEARCHABLE}
            unsure = frozenset(kind for rank in ranks for kind in _KINDS_BY_RANK[rank])
            equal = [_among(SEARCHABLE, EqualsAny(field.path, searched))]
        return any_of([_by_kind(field, verdict, (), unsure), *(equal if searched else ())])

    def _beyond(self, name: bytes, field: Field, constant: Element, within: InRange | None) -> Clause:
        """To one side of a constant, among values of every type."""
        rank, known = RANK[constant.kind], _STRING if field.is_text else _OTHER_KINDS
        true = [kind for kind in known if RANK[kind] != rank and _TESTS[name](RANK[kind], rank)]
        alike = _KINDS_BY_RANK[rank] & known
        by_value = [_among(alike, within)] if within and field.case is Case.KEPT else []
        unsure = _OTHER_KINDS - known | (frozenset() if by_value else alike)
        return any_of([_by_kind(field, lambda value: self._holds(name, value, constant), true, unsure), *by_value])

    def _membership(self, item: Term, array: Term) -> Clause:
        if isinstance(array, Element) and array.kind == kinds.ARRAY:
            if isinstance(item, TypeName):
                return self._type_among(item, array.children())
            return self._equality(item, array.children()) if isinstance(item, Field) else Unknown()
        if not isinstance(array, Field) or array.is_text:
            raise unserved(b"$in")
        no_array = [kind for kind, value in array.nullish.items() if value.kind != kinds.ARRAY]
        self._raises.append(HasKind(array.path, forms.ALL_KINDS - NULLISH - ANY_ARRAY | frozenset(no_array)))
        if not isinstance(item, Element) or item.kind not in SEARCHABLE:
            return Unknown()
        by_kind = _by_kind(array, lambda value: None if value.children() else False, (), ())
        return any_of([by_kind, _among(ANY_ARRAY, EqualsAny(array.path, (item,)))])

    def _type_among(self, of: TypeName, names: Sequence[Element]) -> Clause:
        if self._is_collated or any(name.kind != kinds.STRING for name in names):
            return Unknown()
        by_name = {**TYPE_NAMES, b"missing": ABSENT.kind}
        wanted = frozenset(by_name[text] for name in names if (text := name.string() or b"") in by_name)
        return HasKind(of.path, wanted | ANY_ARRAY if kinds.ARRAY in wanted else wanted, frozenset({forms.UNKNOWN}))

    def _position(self, name: bytes, position: Position, constant: Element) -> Clause:
        field, needle = position

        def verdict(value: Element) -> Verdict:
            at = None if (text := value.string()) is None else text.find(needle)
            return None if at and at > 0 else self._holds(name, NULL if at is None else number_of(at), constant)

        # Only whether it is absent, first or later is known, so any two later places must fare alike.
        absent, first, second, far = (self._holds(name, number_of(at), constant) for at in (-1, 0, 1, 2**30))
        is_later_alike = second == far and (constant.number() or 0) <= 1
        if not needle or not is_later_alike or None in (absent, first, second):
            return _by_kind(field, verdict, (), NOT_STRINGS | _STRING)
        anywhere, at_start = (Matches(field.path, at + _escaped(needle), b"", field.case) for at in (b"", rb"\A"))
        found: Clause = anywhere if first == second else at_start
        if first == second != absent or absent == second != first:
            strings = all_of([found if first else Not(found), HasKind(field.path, _STRING)])
            return any_of([_by_kind(field, verdict, (), NOT_STRINGS), strings])
        return _by_kind(field, verdict, (), NOT_STRINGS | _STRING)

    def _regex_match(self, call: Element, depth: int) -> Clause:
        given = {part.name: term_of(part, self._raises, depth + 1) for part in call.children()}
        field, regex, options = given.get(b"input"), given.get(b"regex"), given.get(b"options", NULL)
        usual = call.kind == kinds.DOCUMENT and len(given) == len(call.children())
        if not (usual and isinstance(field, Field) and isinstance(regex, Element) and isinstance(options, Element)):
            raise unserved(call.name)
        pattern, flags = regex.value.split(b"\0")[:2] if regex.kind == kinds.REGEX else (regex.string(), b"")
        if pattern is None or flags is None or not has_only_strings(field):
            raise unserved(call.name)
        flags += options.string() or b""
        defaulted = {kind for kind, value in field.nullish.items() if value.string()}  # PCRE may give up on that too.
        self._raises += [HasKind(field.path, NOT_STRINGS | defaulted), MayExhaust(field.path, pattern, flags)]
        blank = frozenset(kind for kind, value in field.nullish.items() if value.string() == b"")
        by_kind = _by_kind(field, lambda value: None if value.string() else False, (), NOT_STRINGS)
        return any_of([by_kind, _among(_STRING | blank, Matches(field.path, pattern, flags, field.case, blank))])


def _unknown_test_of(arguments: Sequence[Element]) -> Clause:
    """mongod may find one side to be constant, and take the other to an index."""
    texts = (argument.string() or b"" for argument in arguments)
    paths = [
        text.removeprefix(b"$$ROOT.").removeprefix(b"$$CURRENT.").removeprefix(b"$")
        for text in texts
        if text[:1] == b"$"
    ]
    return all_of([Unknown(), *(Unknown(path) for path in paths if path[:1] != b"$")])
