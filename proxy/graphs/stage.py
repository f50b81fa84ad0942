"""A pipeline with a ``$graphLookup``: whether the stage is understood, and the pipeline to run in its place.

The stages before it are run first, to learn the start values. Their documents then come back as literals, each with
what the graph says of it, so no write can come between the two. Where the next stage only takes the ``$size`` of
the result, that is a count. Otherwise it is the vertices reached, whose documents mongod finds in one step.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from bson import Int64
from bson.raw_bson import RawBSONDocument

from ...cache.forward import Forward, Reason
from ...cache.graphs.reach import Reach
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, array_of, document_of, elements, elements_of
from ..reads.request import Request
from ..reads.rewrite import changed
from ..reads.stages import literal, pipeline_of, stages_of, whole_number
from ..wire.messages import Message

MAX_INPUTS = 100
_NAMES = (b"from", b"connectFromField", b"connectToField", b"as")
_OPTIONS = frozenset({*_NAMES, b"startWith", b"maxDepth", b"depthField"})
_EARLIER_STAGES = frozenset({b"$match", b"$sort", b"$limit", b"$skip", b"$project", b"$addFields", b"$set", b"$unset"})


def _refusal(what: str) -> Forward:
    return Forward(Reason.OPERATOR, f"the $graphLookup {what}")


def _is_plain(name: str) -> bool:
    return bool(name) and not name.startswith("$") and not set(name) & {".", "\0"}


class Input(NamedTuple):
    document: Element
    starts: bytes  # A BSON array.


class Stage:
    def __init__(self, request: Request) -> None:
        """Raises Forward or MalformedBson."""
        self.request, names = request, [stage.name for stage in request.stages]
        if b"$graphLookup" not in names:
            raise _refusal("is not a stage of the pipeline itself")
        at = names.index(b"$graphLookup")
        if not _EARLIER_STAGES.issuperset(names[:at]):
            raise _refusal("follows a stage other than $match, $sort, $limit, $skip or a projection")
        self._before, lookup, self._after = request.stages[:at], request.stages[at], request.stages[at + 1 :]
        given = {part.name: part for part in lookup.children()} if lookup.kind == kinds.DOCUMENT else {}
        if len(given) < len(lookup.children()) or not {*_NAMES, b"startWith"} <= given.keys() <= _OPTIONS:
            raise _refusal("has restrictSearchWithMatch, or unusual options")
        self.collection, self.from_field, self.to_field, self._as = (_text(given[name]) for name in _NAMES)
        self._start_with = given[b"startWith"]
        self.most_depth = whole_number(given.get(b"maxDepth"), 2**31 - 1)
        self.depth_field = _text(given[b"depthField"]) if b"depthField" in given else None
        if self.most_depth < 0 or not all(
            map(_is_plain, [self._as, "d" if self.depth_field is None else self.depth_field])
        ):
            raise _refusal("has an unusual maxDepth, or a dot in as or depthField")
        self._counting = self._counting_projection()

    @property
    def only_counts(self) -> bool:
        return self._counting is not None

    def _counting_projection(self) -> Element | None:
        """The next stage with the result in place of its ``$size``, if that is all that it takes of the result."""
        project = self._after[:1]
        if [(part.name, part.kind) for part in project] != [(b"$project", kinds.DOCUMENT)] or self._as == "_id":
            return None
        (count,), name, parts = elements_of({"": f"${self._as}"}), self._as.encode(), []
        sizes = [size.value for size in elements_of({"a": {"$size": f"${self._as}"}, "b": {"$size": [f"${self._as}"]}})]
        for part in project[0].children():
            path = (part.string() or b"")[1:].partition(b".")[0]
            is_flag = (part.kind == kinds.BOOLEAN or part.number() is not None) and part.name.partition(b".")[0] != name
            if part.name.startswith(name + b"."):
                return None
            if part.kind == kinds.DOCUMENT and part.value in sizes:
                parts.append(count._replace(name=part.name))
            elif is_flag or (path and path != name and not path.startswith(b"$")):
                parts.append(part)
            else:
                return None
        if parts == project[0].children():
            return None
        return project[0]._replace(value=document_of(parts))

    def first_command(self, request: Request, message: Message) -> bytes:
        """It gives each input document as ``d``, with its start values as ``s``."""
        pair = RawBSONDocument(document_of([*elements_of({"d": "$$ROOT"}), self._start_with._replace(name=b"s")]))
        stages = [*self._before, *stages_of({"$limit": MAX_INPUTS + 1}, {"$replaceWith": pair})]
        context = message.picked((b"$db", b"lsid"))  # For an explain.
        return changed(
            request, 0, [pipeline_of(stages), *elements_of({"cursor": {"batchSize": MAX_INPUTS + 2}}), *context]
        )

    def second_command(
        self, request: Request, inputs: Sequence[Input], reaches: Sequence[Reach], counted: bool, seconds_spent: float
    ) -> bytes:
        rows = [
            document_of(
                [one.document, *elements_of({"i": index, "n": reach.edges}), Element(kinds.ARRAY, b"s", reach.ids)]
            )
            for index, (one, reach) in enumerate(zip(inputs, reaches, strict=True))
        ]
        listed = literal(array_of(Element(kinds.DOCUMENT, b"", row) for row in rows))
        stages = stages_of({"$limit": 1}, {"$replaceWith": {"r": listed}}, {"$unwind": "$r"})
        if counted and self._counting:
            return changed(
                request,
                seconds_spent,
                [pipeline_of([*stages, self._attaching("$r.n"), self._counting, *self._after[1:]])],
            )
        stages += stages_of(
            {"$lookup": {"from": self.collection, "localField": "r.s", "foreignField": self.to_field, "as": "v"}}
        )
        found = self._with_depths(reaches) if self.depth_field else "$v"
        found = {"$cond": [{"$size": "$r.s"}, found, []]}  # $lookup takes an empty array for null.
        return changed(request, seconds_spent, [pipeline_of([*stages, self._attaching(found), *self._after])])

    def _attaching(self, value: Any) -> Element:
        return stages_of({"$replaceWith": {"$mergeObjects": ["$r.d", {self._as: value}]}})[0]

    def _with_depths(self, reaches: Sequence[Reach]) -> dict[str, Any]:
        """mongod hashes a constant array, so finding a document's vertex in one takes no search."""
        keys = (
            Element(kinds.ARRAY, b"", array_of([number, id_]))
            for index, reach in enumerate(reaches)
            for number in elements_of({"": index})
            for id_ in elements(reach.ids)
        )
        depths = [Int64(depth) for reach in reaches for depth in reach.depths.tolist()]
        place = {"$indexOfArray": [literal(array_of(keys)), ["$r.i", f"$$this.{self.to_field}"]]}
        depth = {self.depth_field: {"$arrayElemAt": [{"$literal": depths}, place]}}
        return {"$map": {"input": "$v", "in": {"$mergeObjects": ["$$this", depth]}}}

    def counting_stages(self, starts: bytes) -> list[Element]:
        """On any collection that is not empty, they give as ``n`` how many documents mongod finds."""
        ends = {"connectFromField": self.from_field, "connectToField": self.to_field, "maxDepth": self.most_depth}
        lookup = {"from": self.collection, "startWith": literal(starts), **ends, "as": "n"}
        return stages_of({"$limit": 1}, {"$graphLookup": lookup}, {"$project": {"n": {"$size": "$n"}}})


def inputs_in(batch: Element) -> list[Input]:
    """From the first command's reply. Raises Forward."""
    inputs = []
    for pair in batch.children():
        document, *start = pair.children()
        if len({part.name for part in document.children()}) < len(document.children()):
            raise _refusal("has an input document with a repeated name")
        start = start or elements_of({"": None})  # mongod takes a missing value for null.
        inputs.append(Input(document, start[0].value if start[0].kind == kinds.ARRAY else array_of(start)))
    return inputs


def _text(option: Element) -> str:
    try:
        return (option.string() or b"").decode()
    except UnicodeDecodeError:
        return ""
