"""One cache's share in a collection's mirror."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ...cache.documents.parts import Follower, Part
from ...cache.documents.store import DocumentStore
from ...cache.lazy import lazy
from .definitions import Definition
from .mirror import State

if TYPE_CHECKING:
    from .documents import DocumentMirror


@dataclass(eq=False)
class Subscription:
    """Only a document cache has no follower. It serves from whichever of its columns are there."""

    definition: Definition  # Its fields are those to follow.
    columns: tuple[str, ...]
    new_follower: Callable[[DocumentStore], Follower] | None = None
    keeps_documents: bool = False  # Its follower has a copy of each.
    is_auto: bool = False  # The proxy made it, so it gives way to any other.
    mirror: "DocumentMirror" = field(init=False)
    loads: int = 0
    is_whole: bool = False  # The store has all its parts, and that has been counted.
    is_restored: bool = False

    @lazy
    def parts(self) -> frozenset[Part]:
        """Of the mirror's store. It is its own follower's key."""
        return frozenset([*(name.encode() for name in self.columns), *([self] if self.new_follower else [])])

    def take_over_from(self, other: "Subscription") -> None:
        self.loads = other.loads
        if self.parts <= other.parts:
            self.is_whole, self.is_restored = other.is_whole, other.is_restored

    def note_parts(self, held: frozenset[Part], restored: frozenset[Part]) -> None:
        if (is_whole := self.parts <= held) != self.is_whole:
            self.is_whole, self.is_restored = is_whole, is_whole and self.parts <= restored
            self.loads += is_whole and not self.is_restored

    @property
    def follower(self) -> Follower | None:
        return self.mirror.followers.get(self) if self.mirror.store else None

    @property
    def state(self) -> State:
        mirror = self.mirror
        if mirror.state is State.DROPPED or self not in mirror.subscriptions:
            return State.DROPPED
        if not self.parts.isdisjoint(mirror.refusals):
            return State.SUSPENDED
        if mirror.state is not State.READY:
            return mirror.state
        return State.READY if self.is_whole and (self.new_follower or mirror.is_placed) else State.LOADING

    @property
    def problem(self) -> str | None:
        mirror = self.mirror
        if not (refusals := [mirror.refusals[part] for part in self.parts if part in mirror.refusals]):
            return mirror.problem
        return next((one.problem for one in refusals if one.problem), None) or mirror.shortage(self)

    @property
    def over_budget(self) -> bool:
        return any(part in self.parts and not refusal.problem for part, refusal in self.mirror.refusals.items())
