"""What every kind of plan for a document cache has."""

from abc import abstractmethod
from typing import Self

from ..reads.plan import Plan
from .query import Query


class DocumentPlan(Plan):
    """It is made before the search, to be costed, and again after it."""

    def __init__(self, query: Query) -> None:
        self.query = query

    @classmethod
    @abstractmethod
    def of(cls, query: Query) -> Self | None:
        """None if this kind cannot answer the query. Raises Forward if no kind may."""
