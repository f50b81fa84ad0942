"""A pipeline with a ``$graphLookup``: whether the stage is understood, and the commands to run in its place.

The stages before it are run first, to learn the start values. Their documents then go back as literals, each with
what it found, so no write can come between the two. Both carry only what the later stages read. If those have another
``$graphLookup``, the literals are the *source* from which it takes its inputs in turn.
"""

import re
from collections.abc import Iterator, Sequence

from bson.raw_bson import RawBSONDocument

from ...cache.forward import Forward, Reason
from ...cache.queries.clauses import Unknown, leaves
from ...cache.queries.filters import parse_filter
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements_of, fields
from ...cache.rawbson.typed import TypedValues
from ..reads.pipeline import Pipeline, normalized
from ..reads.request import EMPTY, Request
from ..reads.rewrite import changed
from ..reads.stages import is_path, literal, match_of, pipeline_of, stages_of, whole_number
from ..wire.messages import Message
from .later import JOINS, Later, reads_result

FEW_INPUTS = 100
_COMMAND_BYTES, _PART_BYTES = 15 << 20, 2 << 20
_NAMES = (b"from", b"connectFromField", b"connectToField", b"as")
_RESTRICTION = b"restrictSearchWithMatch"
_OPTIONS = frozenset({*_NAMES, b"startWith", b"maxDepth", b"depthField", _RESTRICTION})
_ONE_FOR_ONE = frozenset({b"$project", b"$addFields", b"$set", b"$unset", b"$replaceWith", b"$replaceRoot", *JOINS})
_STREAMING = _ONE_FOR_ONE | {b"$match", b"$unwind"}  # Each treats every document by itself.
_WINDOWS = (b"$limit", b"$skip")
# None makes documents out of an empty collection, in which the literals would have no document to replace.
_EARLIER_STAGES = _STREAMING | {
    *(*_WINDOWS, b"$sort", b"$sample", b"$redact", b"$geoNear", b"$setWindowFields"),
    *(b"$group", b"$count", b"$sortByCount", b"$bucket", b"$bucketAuto"),
}
_FURTHER_COLLECTIONS = re.compile(rb"\$(?:lookup|graphLookup|unionWith)\0")
_UNREPEATABLE = re.compile(rb"\$\$(?:NOW|CLUSTER_TIME)")
_CONTEXT = (b"$db", b"lsid")  # A command within an explain has neither.


def _refusal(what: str) -> Forward:
    return Forward(Reason.OPERATOR, f"the $graphLookup {what}")


def _is_plain(name: str) -> bool:
    return bool(name) and not name.startswith("$") and not set(name) & {".", "\0"}


def lookups_in(stages: Sequence[Element]) -> list[int]:
    return [at for at, stage in enumerate(stages) if stage.name == b"$graphLookup"]


class Stage:
    def __init__(self, request: Request, stages: Sequence[Element], at: int) -> None:
        """The one ``at`` a place in the request's stages, or in the last of them. Raises Forward or MalformedBson."""
        self.request, joins = request, [stage for stage in stages[:at] if stage.name in JOINS]
        if other := next((stage.name for stage in stages[:at] if stage.name not in _EARLIER_STAGES), None):
            raise _refusal(f"follows a {other[:40].decode(errors='replace')!r} stage")
        self.joined = [_text(part) for join in joins for part in join.children() if part.name == b"from"]
        if not all(self.joined) or any(_FURTHER_COLLECTIONS.search(join.value) for join in joins):
            raise _refusal("follows a $lookup that reads more than one collection of this database")
        self._lookup = lookup = stages[at]
        given = fields(lookup.value) if lookup.kind == kinds.DOCUMENT else {}
        if len(given) < len(lookup.children()) or not {*_NAMES, b"startWith"} <= given.keys() <= _OPTIONS:
            raise _refusal("has unusual options")
        self.collection, self.from_field, self.to_field, self.name = (_text(given[name]) for name in _NAMES)
        self._start_with, self.most_depth = given[b"startWith"], whole_number(given.get(b"maxDepth"), 2**31 - 1)
        self.depth_field = _text(given[b"depthField"]) if b"depthField" in given else None
        self.restriction = given[_RESTRICTION].value if _RESTRICTION in given else EMPTY
        self._check(given.get(_RESTRICTION))
        self._before, after = _hoisted(stages[:at], stages[at + 1 :], self.name.encode())
        self.later = Later.of(after, self.name.encode())
        if any(_UNREPEATABLE.search(one.value) for one in after) or (
            b"let" in request.options and b"$" in request.options[b"let"].value
        ):
            raise _refusal("is in a pipeline with variables whose values could differ from one command to the next")

    def _check(self, restriction: Element | None) -> None:
        if (
            self.most_depth < 0
            or not _is_plain(self.name)
            or not (self.depth_field is None or _is_plain(self.depth_field))
        ):
            raise _refusal("has an unusual maxDepth, or a dot in as or depthField")
        if self.depth_field in [field.partition(".")[0] for field in (self.from_field, self.to_field)]:
            raise _refusal("writes its depthField over a field that it connects")
        if restriction and (restriction.kind != kinds.DOCUMENT or b"\0$$" in restriction.value):
            raise _refusal("has a restriction that is no document, or has variables")

    @property
    def streams(self) -> bool:
        """Whether the later stages may be given the documents in parts."""
        return _STREAMING.issuperset(stage.name for stage in self.later.stages)

    @property
    def unwinds(self) -> bool:
        """Whether it may have many more inputs than its source has documents."""
        return any(stage.name == b"$unwind" for stage in self._before)

    @property
    def may_stop_early(self) -> bool:
        """Then mongod may need only the first few of many inputs."""
        names = [stage.name for stage in self.later.stages]
        return next((name for name in names if name not in (*_ONE_FOR_ONE, b"$skip")), None) in _STREAMING and (
            b"$limit" in names[: next((at for at, name in enumerate(names) if name in (b"$sort", b"$group")), None)]
        )

    @property
    def unsteady_fields(self) -> list[str]:
        """Where an input has one, only mongod knows if what replaces it stands there or at the end."""
        start = self._start_with.string()
        return [name.decode() for name in self.later.unsteady if is_path(name) and start != b"$" + name]

    @property
    def may_be_narrowed(self) -> bool:
        """Whether a document cache might find the inputs sooner than mongod, in an order that will do."""
        is_searched = any(stage.name in (b"$match", b"$sort") for stage in self._before)
        return is_searched and not self._has_one_input and not Pipeline(rest=self.later.stages).rest_needs_order

    @property
    def _has_one_input(self) -> bool:
        filters = (stage for stage in self._before if stage.name == b"$match" and stage.kind == kinds.DOCUMENT)
        return any(one.name == b"_id" and not one.has_operators() for stage in filters for one in stage.children())

    @property
    def stored_paths(self) -> frozenset[bytes] | None:
        """What later stages need of the documents that are found. None for all.

        The depth is written over any field of its name, which matters only where the order of fields shows.
        """
        paths, depth = self.later.found, (self.depth_field or "").encode()
        if paths is None or (self.later.shows_order and (len(paths - {b"_id"}) > 1 or depth == b"_id")):
            return paths
        return paths - {depth}

    def fields_read(self) -> set[bytes]:
        """Of the documents that it searches, beside its two fields. Raises Forward."""
        restricted = {
            leaf.field for leaf in leaves(parse_filter(self.restriction).clause) if not isinstance(leaf, Unknown)
        }
        return (restricted | (self.stored_paths or set())) - {b"_id"}

    def expected_inputs(self) -> int:
        """A guess."""
        limits = (max(whole_number(one), 1) for one in self._before if one.name == b"$limit")
        return 1 if self._has_one_input else min(limits, default=FEW_INPUTS)

    def first_command(self, source: Sequence[Element], message: Message, seconds_spent: float) -> bytes:
        """It gives each input document as ``d``, with its start values as ``s``."""
        pair = RawBSONDocument(document_of([*elements_of({"d": "$$ROOT"}), self._start_with._replace(name=b"s")]))
        stages = [
            *source,
            *self._before,
            *stages_of(*[{"$limit": FEW_INPUTS + 1}] * self.may_stop_early, {"$replaceWith": pair}),
        ]
        if self.restriction != EMPTY:  # So that mongod judges whether it is valid. With no start, it finds nothing.
            idle = fields(self._lookup.value) | fields(document_of(elements_of({"startWith": [], "as": "x"})))
            stages += [self._lookup._replace(value=document_of(idle.values()))]
        if (read := self.later.inputs) is not None and all(map(is_path, read)):
            stages += stages_of({"$project": {"s": 1, **{f"d.{name.decode()}": 1 for name in read}}})
        return changed(self.request, seconds_spent, [pipeline_of(stages), *message.picked(_CONTEXT)])

    def last_command(self, source: Sequence[Element], seconds_spent: float) -> bytes:
        return changed(self.request, seconds_spent, [pipeline_of([*source, *self.later.stages])])

    def sources(self, outputs: TypedValues) -> Iterator[list[Element]]:
        """Each is some stages that give a part of this stage's documents. Raises Forward.

        mongod tests first those conditions of a later ``$match`` that do not read the result, and one of them may
        guard another from an error. It does so here too, because the last of these stages seems to change the result.
        """
        is_filtered = any(stage.name == b"$match" for stage in self.later.stages)
        changing = [{"$set": {self.name: {"$ifNull": [f"${self.name}", None]}}}] * is_filtered
        while True:
            part, outputs = outputs.cut(len(outputs.starts), _PART_BYTES if self.streams else _COMMAND_BYTES)
            if len(array := part.array()) > _COMMAND_BYTES or (len(outputs.starts) and not self.streams):
                raise Forward(Reason.TOO_MANY_CANDIDATES, "what the $graphLookup finds does not fit in one command")
            listed = {"$limit": 1}, {"$replaceWith": {"r": literal(array)}}, {"$unwind": "$r"}, {"$replaceWith": "$r"}
            yield stages_of(*listed, *changing)
            if not len(outputs.starts):
                return

    def counting_stages(self, starts: bytes) -> list[Element]:
        """On any collection that is not empty, they give as ``n`` how many documents mongod finds."""
        changes = fields(document_of(elements_of({"startWith": literal(starts), "as": "n"})))
        lookup = self._lookup._replace(value=document_of((fields(self._lookup.value) | changes).values()))
        return [*stages_of({"$limit": 1}), lookup, *stages_of({"$project": {"n": {"$size": "$n"}}})]


def _hoisted(before: Sequence[Element], after: Sequence[Element], name: bytes) -> tuple[list[Element], list[Element]]:
    """Later stages that choose among the inputs go first, so that no walk is made for one that they would drop."""
    before, after = list(before), list(after)
    while after and after[0].name in (*_WINDOWS, b"$match", b"$sort") and not reads_result(after[0], name):
        before.append(after.pop(0))
    before += map(match_of, normalized([*stages_of({"$unset": name.decode()}), *map(_unsetting, after)]).filters)
    at = next((at for at, stage in enumerate(after) if stage.name not in _ONE_FOR_ONE), len(after))
    while at < len(after) and after[at].name in _WINDOWS:
        before.append(after.pop(at))
    return before, after


def _unsetting(stage: Element) -> Element:
    """In place of a ``$graphLookup``, a stage that changes the same field."""
    written = [part for part in stage.children() if part.name == b"as"] if stage.name == b"$graphLookup" else []
    return written[0]._replace(name=b"$unset") if written else stage


def _text(option: Element) -> str:
    try:
        return (option.string() or b"").decode()
    except UnicodeDecodeError:
        return ""
