"""What a pipeline, or one facet of it, takes from the cache, in the form of stages for mongod.

mongod reads the few documents that are needed into a ``$facet``. That gives one document whatever they are, and the
stages that follow build the answer from it and from constants.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

from ...cache.queries.candidates import Candidates
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import Element, document_of
from ...cache.rawbson.typed import TypedValues
from ..reads.fetched import for_one_command
from ..reads.plan import Asking, Last
from ..reads.rewrite import with_stages
from ..reads.stages import pipeline_of
from .query import Counts, Query


class Stages(NamedTuple):
    ids: TypedValues  # Of the documents that mongod must read.
    gather: list[Element]  # They run on those that match, within the $facet.
    answer: list[Element]  # They run on its result, and end with the rest of the client's own.


class Part(ABC):
    @abstractmethod
    def cost_for(self, counts: Counts) -> float: ...

    @abstractmethod
    def stages(self, found: Candidates, filter_: bytes, name: str) -> Asking[Stages]:
        """What it gathers is in the field of that ``name``. Raises Forward."""


def facet_of(branches: dict[bytes, list[Element]]) -> Element:
    return Element(
        kinds.DOCUMENT, b"$facet", document_of(pipeline_of(stages, name) for name, stages in branches.items())
    )


def as_whole_pipeline(query: Query, part: Part, is_covered: bool) -> Asking[Last]:
    ids, gather, answer = yield from part.stages(query.found, query.request.filter, "part")
    stages = [facet_of({b"part": gather}), *answer]
    return Last(with_stages(query.request, for_one_command(ids), stages, query.call.seconds), is_covered=is_covered)
