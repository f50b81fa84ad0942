"""A ``$graphLookup`` and the stages after it. An application sends few of these, so each is worked out once."""

import functools
import re
from collections.abc import Sequence

from bson.raw_bson import RawBSONDocument

from ...cache.forward import Forward, Reason
from ...cache.queries.clauses import Unknown, leaves
from ...cache.queries.filters import parse_filter
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of, elements_of, fields
from ..reads.pipeline import normalized
from ..reads.request import EMPTY, SHORT_BYTES
from ..reads.stages import is_path, literal, match_of, stages_of, whole_number
from .copying import copyings_in
from .later import JOINS, Later, reads_result, restores_field

FEW_INPUTS = 100
_NAMES = (b"from", b"connectFromField", b"connectToField", b"as")
_RESTRICTION = b"restrictSearchWithMatch"
_OPTIONS = frozenset({*_NAMES, b"startWith", b"maxDepth", b"depthField", _RESTRICTION})
_ONE_FOR_ONE = frozenset({b"$project", b"$addFields", b"$set", b"$unset", b"$replaceWith", b"$replaceRoot", *JOINS})
STREAMING = _ONE_FOR_ONE | {b"$match", b"$unwind"}  # Each treats every document by itself.
WINDOWS = (b"$limit", b"$skip")
_UNREPEATABLE = re.compile(rb"\$\$(?:NOW|CLUSTER_TIME)")
HAS_VARIABLES = "is in a pipeline with variables whose values could differ from one command to the next"


def refusal(what: str) -> Forward:
    return Forward(Reason.OPERATOR, f"the $graphLookup {what}")


def _is_plain(name: str) -> bool:
    return bool(name) and not name.startswith("$") and not set(name) & {".", "\0"}


class Lookup:
    def __init__(self, stages: Sequence[Element]) -> None:
        """It is the first of the stages. Raises Forward or MalformedBson."""
        self._lookup = lookup = stages[0]
        given = fields(lookup.value) if lookup.kind == kinds.DOCUMENT else {}
        if len(given) < len(lookup.children()) or not {*_NAMES, b"startWith"} <= given.keys() <= _OPTIONS:
            raise refusal("has unusual options")
        self.collection, self.from_field, self.to_field, self.name = (text_of(given[name]) for name in _NAMES)
        self._start_with, self.most_depth = given[b"startWith"], whole_number(given.get(b"maxDepth"), 2**31 - 1)
        self.depth_field = text_of(given[b"depthField"]) if b"depthField" in given else None
        self.restriction = given[_RESTRICTION].value if _RESTRICTION in given else EMPTY
        self._check(given.get(_RESTRICTION))
        self.hoisted, after = _hoisted(stages[1:], self.name.encode())
        if any(_UNREPEATABLE.search(one.value) for one in after):
            raise refusal(HAS_VARIABLES)
        self.later = Later.of(after, self.name.encode())
        if restores_field(after, self.name.encode()):
            raise refusal("comes before a field is removed and set again, and only mongod knows where that then stands")
        self.copyings = copyings_in(self.later.stages)

    def _check(self, restriction: Element | None) -> None:
        if (
            self.most_depth < 0
            or not _is_plain(self.name)
            or not (self.depth_field is None or _is_plain(self.depth_field))
        ):
            raise refusal("has an unusual maxDepth, or a dot in as or depthField")
        if self.depth_field in [field.partition(".")[0] for field in (self.from_field, self.to_field)]:
            raise refusal("writes its depthField over a field that it connects")
        if restriction and (restriction.kind != kinds.DOCUMENT or b"\0$$" in restriction.value):
            raise refusal("has a restriction that is no document, or has variables")

    @functools.cached_property
    def streams(self) -> bool:
        """Whether the later stages may be given the documents in parts."""
        return STREAMING.issuperset(stage.name for stage in self.later.stages)

    @functools.cached_property
    def may_stop_early(self) -> bool:
        """Then mongod may need only the first few of many inputs."""
        names = [stage.name for stage in self.later.stages]
        return next((name for name in names if name not in (*_ONE_FOR_ONE, b"$skip")), None) in STREAMING and (
            b"$limit" in names[: next((at for at, name in enumerate(names) if name in (b"$sort", b"$group")), None)]
        )

    @functools.cached_property
    def unsteady_fields(self) -> list[str]:
        """Where an input has one, only mongod knows if what replaces it stands there or at the end."""
        start = self._start_with.string()
        return [name.decode() for name in self.later.unsteady if is_path(name) and start != b"$" + name]

    @functools.cached_property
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

    @functools.cached_property
    def input_stages(self) -> list[Element]:
        """After the earlier stages, they give each input document as ``d``, with its start values as ``s``."""
        pair = RawBSONDocument(document_of([*elements_of({"d": "$$ROOT"}), self._start_with._replace(name=b"s")]))
        stages = stages_of(*[{"$limit": FEW_INPUTS + 1}] * self.may_stop_early, {"$replaceWith": pair})
        if self.restriction != EMPTY:  # So that mongod judges whether it is valid. With no start, it finds nothing.
            idle = fields(self._lookup.value) | fields(document_of(elements_of({"startWith": [], "as": "x"})))
            stages += [self._lookup._replace(value=document_of(idle.values()))]
        if (read := self.later.inputs) is not None and all(map(is_path, read)):
            stages += stages_of({"$project": {"s": 1, **{f"d.{name.decode()}": 1 for name in read}}})
        return stages

    @functools.cached_property
    def listing_stages(self) -> list[Element]:
        """They turn one document with an array ``r`` into the documents that this stage gives.

        mongod tests first those conditions of a later ``$match`` that do not read the result, and one of them may
        guard another from an error. It does so here too, because the last of these stages seems to change the result.
        """
        is_filtered = any(stage.name == b"$match" for stage in self.later.stages)
        changing = [{"$set": {self.name: {"$ifNull": [f"${self.name}", None]}}}] * is_filtered
        return stages_of({"$unwind": "$r"}, {"$replaceWith": "$r"}, *changing)

    def counting_stages(self, starts: bytes) -> list[Element]:
        """On any collection that is not empty, they give as ``n`` how many documents mongod finds."""
        changes = fields(document_of(elements_of({"startWith": literal(starts), "as": "n"})))
        lookup = self._lookup._replace(value=document_of((fields(self._lookup.value) | changes).values()))
        return [*stages_of({"$limit": 1}), lookup, *stages_of({"$project": {"n": {"$size": "$n"}}})]


_known = functools.lru_cache(maxsize=256)(Lookup)


def lookup_of(stages: Sequence[Element]) -> Lookup:
    is_short = sum(len(stage.name) + len(stage.value) for stage in stages) <= SHORT_BYTES
    return _known(tuple(stages)) if is_short else Lookup(stages)


def _hoisted(after: Sequence[Element], name: bytes) -> tuple[list[Element], list[Element]]:
    """Later stages that choose among the inputs go first, so that no walk is made for one that they would drop."""
    before, after = list[Element](), list(after)
    while after and after[0].name in (*WINDOWS, b"$match", b"$sort") and not reads_result(after[0], name):
        before.append(after.pop(0))
    before += map(match_of, normalized([*stages_of({"$unset": name.decode()}), *map(_unsetting, after)]).filters)
    at = next((at for at, stage in enumerate(after) if stage.name not in _ONE_FOR_ONE), len(after))
    while at < len(after) and after[at].name in WINDOWS:
        before.append(after.pop(at))
    return before, after


def _unsetting(stage: Element) -> Element:
    """In place of a ``$graphLookup``, a stage that changes the same field."""
    written = [part for part in stage.children() if part.name == b"as"] if stage.name == b"$graphLookup" else []
    return written[0]._replace(name=b"$unset") if written else stage


def text_of(option: Element) -> str:
    try:
        return (option.string() or b"").decode()
    except UnicodeDecodeError:
        return ""
