"""A pipeline with a ``$graphLookup``: the commands to run in its place.

The stages before it are run first, to learn the start values. Their documents then go back as literals, each with
what it found, so no write can come between the two. Both carry only what the later stages read. If those have another
``$graphLookup``, the literals are the *source* from which it takes its inputs in turn.
"""

import re
from collections.abc import Iterator, Sequence

from ...cache.forward import Forward, Reason
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element
from ...cache.rawbson.typed import TypedValues
from ..reads.pipeline import Pipeline
from ..reads.request import Request
from ..reads.rewrite import changed
from ..reads.stages import literal, pipeline_of, stages_of, whole_number
from ..wire.messages import Message
from .later import JOINS
from .lookup import FEW_INPUTS, HAS_VARIABLES, STREAMING, WINDOWS, lookup_of, refusal, text_of

_COMMAND_BYTES, _PART_BYTES = 15 << 20, 2 << 20
# None makes documents out of an empty collection, in which the literals would have no document to replace.
_EARLIER_STAGES = STREAMING | {
    *(*WINDOWS, b"$sort", b"$sample", b"$redact", b"$geoNear", b"$setWindowFields"),
    *(b"$group", b"$count", b"$sortByCount", b"$bucket", b"$bucketAuto"),
}
_FURTHER_COLLECTIONS = re.compile(rb"\$(?:lookup|graphLookup|unionWith)\0")
_CONTEXT = (b"$db", b"lsid")  # A command within an explain has neither.


def lookups_in(stages: Sequence[Element]) -> list[int]:
    return [at for at, stage in enumerate(stages) if stage.name == b"$graphLookup"]


class Stage:
    def __init__(self, request: Request, stages: Sequence[Element], at: int) -> None:
        """The one ``at`` a place in the request's stages, or in the last of them. Raises Forward or MalformedBson."""
        self.request, joins = request, [stage for stage in stages[:at] if stage.name in JOINS]
        if other := next((stage.name for stage in stages[:at] if stage.name not in _EARLIER_STAGES), None):
            raise refusal(f"follows a {other[:40].decode(errors='replace')!r} stage")
        self.joined = [text_of(part) for join in joins for part in join.children() if part.name == b"from"]
        if not all(self.joined) or any(_FURTHER_COLLECTIONS.search(join.value) for join in joins):
            raise refusal("follows a $lookup that reads more than one collection of this database")
        self.lookup = lookup_of(stages[at:])
        self._before = [*stages[:at], *self.lookup.hoisted]
        if b"let" in request.options and b"$" in request.options[b"let"].value:
            raise refusal(HAS_VARIABLES)

    @property
    def unwinds(self) -> bool:
        """Whether it may have many more inputs than its source has documents."""
        return any(stage.name == b"$unwind" for stage in self._before)

    @property
    def may_be_narrowed(self) -> bool:
        """Whether a document cache might find the inputs sooner than mongod, in an order that will do."""
        is_searched = any(stage.name in (b"$match", b"$sort") for stage in self._before)
        return is_searched and not self._has_one_input and not Pipeline(rest=self.lookup.later.stages).rest_needs_order

    @property
    def _has_one_input(self) -> bool:
        filters = (stage for stage in self._before if stage.name == b"$match" and stage.kind == kinds.DOCUMENT)
        return any(one.name == b"_id" and not one.has_operators() for stage in filters for one in stage.children())

    def expected_inputs(self) -> int:
        """A guess."""
        limits = (max(whole_number(one), 1) for one in self._before if one.name == b"$limit")
        return 1 if self._has_one_input else min(limits, default=FEW_INPUTS)

    def first_command(self, source: Sequence[Element], message: Message, seconds_spent: float) -> bytes:
        stages = [*source, *self._before, *self.lookup.input_stages]
        return changed(self.request, seconds_spent, [pipeline_of(stages), *message.picked(_CONTEXT)])

    def last_command(self, source: Sequence[Element], seconds_spent: float) -> bytes:
        return changed(self.request, seconds_spent, [pipeline_of([*source, *self.lookup.later.stages])])

    def sources(self, outputs: TypedValues) -> Iterator[list[Element]]:
        """Each is some stages that give a part of this stage's documents. Raises Forward."""
        streams = self.lookup.streams
        while True:
            part, outputs = outputs.cut(len(outputs.starts), _PART_BYTES if streams else _COMMAND_BYTES)
            if len(array := part.array()) > _COMMAND_BYTES or (len(outputs.starts) and not streams):
                raise Forward(Reason.TOO_MANY_CANDIDATES, "what the $graphLookup finds does not fit in one command")
            yield [*stages_of({"$limit": 1}, {"$replaceWith": {"r": literal(array)}}), *self.lookup.listing_stages]
            if not len(outputs.starts):
                return
