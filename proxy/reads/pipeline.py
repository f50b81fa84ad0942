"""The one form that every read takes: filters, a sort, a window, and the stages that are left to mongod.

A ``$match`` moves ahead of stages only where mongod would move it too, so that no error of a stage is lost.
"""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ...cache.documents.rows import ID
from ...cache.queries.filters import LOGICAL_OPERATORS, MAX_DEPTH
from ...cache.queries.ordering import SortKey
from ...cache.queries.terms import is_infallible, paths_in
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements
from .stages import MAX_SPECIFICATION_BYTES, Shaping, shaping_of, sort_keys, stages_in, whole_number

MAX_WINDOW = 2**62

_WINDOWS = (b"$skip", b"$limit")
_GROUPING = frozenset({b"$group", b"$count", b"$sortByCount", b"$bucket", b"$bucketAuto", b"$sample"})
_ORDERED_ACCUMULATORS = (b"$first", b"$last", b"$push\0", b"$mergeObjects\0", b"$accumulator\0")
_POSITION = re.compile(rb"\.\d+(?:\.|$)")  # What a pipeline's sort makes of one depends on the stages that follow.
_UNMOVABLE = (
    *(b"$elemMatch\0", b"$size\0", b"$all\0\x05\0\0\0\0", b"$in\0\x05\0\0\0\0"),  # In mongod too.
    *(b"$rand\0", b"$function\0", b"$getField\0"),  # Their answer may change, or rest on fields that they do not name.
)


class Pipeline(NamedTuple):
    """Its parts, run in this order, give what the stages as written give."""

    filters: tuple[bytes, ...] = ()
    sort: tuple[SortKey, ...] = ()
    skip: int = 0
    limit: int = 0  # 0 for none.
    shaping: tuple[Shaping, ...] = ()
    rest: tuple[Element, ...] = ()
    sorts_in_memory: bool = False  # As written, the sort follows a stage that keeps it from any index.
    later_fields: frozenset[bytes] = frozenset()  # Top-level ones, by which mongod might yet take the rest to an index.

    @property
    def has_window(self) -> bool:
        return bool(self.skip or self.limit)

    @property
    def rest_needs_order(self) -> bool:
        """Whether its result depends on the order in which the documents come to it."""
        return _depends_on_order(self.rest)

    @property
    def can_fail(self) -> bool:
        return any(one.can_fail for one in self.shaping)

    def changes(self, path: bytes) -> bool:
        return any(one.changes(path) for one in self.shaping)


def normalized(stages: Sequence[Element], start: Pipeline = Pipeline()) -> Pipeline:  # noqa: B008
    """What the stages make of the documents that ``start`` gives, apart from its rest."""
    pipeline = start
    for at, stage in enumerate(stages):
        if (longer := _extended(pipeline, stage)) is None:
            pipeline = pipeline._replace(rest=tuple(stages[at:]))
            return pipeline if pipeline.has_window else _with_later_filters(pipeline)
        pipeline = longer
    return pipeline._replace(rest=())


def _extended(pipeline: Pipeline, stage: Element) -> Pipeline | None:
    """None if the stage must be left to mongod."""
    if stage.name in _WINDOWS:
        return _windowed(pipeline, stage)
    if stage.name == b"$match":
        if pipeline.has_window or stage.kind != kinds.DOCUMENT:
            return None
        if (pipeline.shaping or pipeline.sort) and not all(
            _can_move(one, pipeline.shaping) for one in _conditions(stage)
        ):
            return None
        return pipeline._replace(filters=(*pipeline.filters, stage.value))
    if stage.name == b"$sort":
        keys = sort_keys(stage)
        if not keys or pipeline.has_window or pipeline.can_fail or (pipeline.sort and pipeline.shaping):
            return None
        if any(pipeline.changes(key.field) or _POSITION.search(key.field) for key in keys):
            return None
        in_memory = any(one.stage.name != b"$lookup" for one in pipeline.shaping)
        return pipeline._replace(sort=keys, sorts_in_memory=in_memory)  # mongod too drops a sort just before another.
    shaping = None if stage.name == b"$unwind" else shaping_of(stage)
    if not shaping:
        return None
    if any(map(pipeline.changes, shaping.converts)):
        shaping = shaping._replace(can_fail=True)
    return pipeline._replace(shaping=(*pipeline.shaping, shaping))


def _windowed(pipeline: Pipeline, stage: Element) -> Pipeline | None:
    number, limit = whole_number(stage, most=MAX_WINDOW), pipeline.limit
    if stage.name == b"$limit":
        return pipeline._replace(limit=min(number, limit or number)) if number > 0 else None
    if number < 0 or 0 < limit <= number or pipeline.skip + number > MAX_WINDOW:
        return None
    return pipeline._replace(skip=pipeline.skip + number, limit=limit and limit - number)


def _with_later_filters(pipeline: Pipeline) -> Pipeline:
    """Conditions in the rest that hold of the stored documents too become filters, and stay where they are."""
    shaping, moved, later, may_move = list(pipeline.shaping), [], list[bytes](), True
    for at, stage in enumerate(pipeline.rest):
        if stage.name in _WINDOWS or stage.name in _GROUPING:
            break
        if stage.name == b"$match" and stage.kind == kinds.DOCUMENT:
            conditions = _conditions(stage)
            stay = [one for one in conditions if not _can_move(one, shaping)]
            may_move = may_move and not any(map(_can_fail, stay))
            moved += [document_of([one]) for one in conditions if may_move and one not in stay]
            later += [path for one in (stay if may_move else conditions) for path in _paths_in(one)]
        elif stage.name == b"$sort":
            keys = [key.name for key in stage.children()] if len(stage.value) <= MAX_SPECIFICATION_BYTES else []
            later += keys if ID not in keys and _depends_on_order(pipeline.rest[at + 1 :]) else []
        elif one := shaping_of(stage):
            shaping.append(one)
        else:
            may_move = False
    names = {path.partition(b".")[0] for path in later}
    for one in reversed(shaping):
        names |= one.sources_of(names)
    return pipeline._replace(filters=(*pipeline.filters, *moved), later_fields=frozenset(names))


def _conditions(match: Element) -> list[Element]:
    """Those that must all hold."""
    if len(match.value) > MAX_SPECIFICATION_BYTES:
        return [Element(kinds.ARRAY, b"$and", document_of([match._replace(name=b"0")]))]
    conditions = []
    for one in match.children():
        operands = one.children() if (one.name, one.kind) == (b"$and", kinds.ARRAY) else []
        is_plain = operands and all(operand.kind == kinds.DOCUMENT for operand in operands)
        conditions += [part for operand in operands for part in operand.children()] if is_plain else [one]
    return conditions


def _can_move(condition: Element, past: Sequence[Shaping]) -> bool:
    if len(condition.value) > MAX_SPECIFICATION_BYTES or any(name in condition.value for name in _UNMOVABLE):
        return False
    return not any(path[:1] == b"$" or one.changes(path) for path in _paths_in(condition) for one in past)


def _paths_in(condition: Element, depth: int = 0) -> Iterator[bytes]:
    """What is not a field starts with $."""
    if condition.name == b"$expr":
        yield from paths_in(condition)
    elif condition.name in LOGICAL_OPERATORS and depth < MAX_DEPTH:
        for operand in condition.children():
            for inner in operand.children():
                yield from _paths_in(inner, depth + 1)
    elif condition.name != b"$comment":
        yield condition.name


def _can_fail(condition: Element) -> bool:
    if condition.name == b"$expr":
        return len(condition.value) > MAX_SPECIFICATION_BYTES or not is_infallible(condition)
    return condition.name == b"$where" or (condition.name[:1] == b"$" and b"$expr\0" in condition.value)


def _connects_to_nested_field(lookup: Element) -> bool:
    """If that is missing within an array, mongod finds the document only for the first input that follows a null."""
    options = lookup.children() if len(lookup.value) <= MAX_SPECIFICATION_BYTES else None
    return options is None or any(one.name == b"connectToField" and b"." in (one.string() or b"") for one in options)


def _depends_on_order(stages: Sequence[Element], is_nested: bool = False) -> bool:
    is_sorted = False  # A sort in memory scatters ties at a limit, but not on their way to a group.
    for stage in stages:
        if stage.name in _GROUPING:
            return any(name in stage.value for name in _ORDERED_ACCUMULATORS)
        if stage.name in _WINDOWS:
            return not is_sorted
        if stage.name == b"$graphLookup" and _connects_to_nested_field(stage):
            return True
        if stage.name == b"$sort" and b"_id\0" in stage.value and any(key.name == ID for key in stage.children()):
            return False
        is_sorted |= stage.name == b"$sort"
        if stage.name == b"$facet" and stage.kind == kinds.DOCUMENT and not is_nested:
            return any(_depends_on_order(stages_in(one) or (), is_nested=True) for one in elements(stage.value))
    return False
