"""What a search finds."""

from typing import NamedTuple

from ...kernels.rowsets import NONE, RowSet
from ..forward import Forward, Reason


class Candidates(NamedTuple):
    """Live rows. No other row matches."""

    possible: RowSet = NONE
    sure: RowSet = NONE  # Some of those. Where it is all, it is often the same object, which is quick to combine.

    @classmethod
    def exactly(cls, rows: RowSet) -> "Candidates":
        return cls(rows, rows)

    @property
    def doubtful(self) -> RowSet:
        return self.possible - self.sure

    def either(self, other: "Candidates") -> "Candidates":
        possible = self.possible | other.possible
        is_exact = self.sure is self.possible and other.sure is other.possible
        return Candidates(possible, possible if is_exact else self.sure | other.sure)

    def narrowed_to(self, inner: "Candidates") -> "Candidates":
        """``inner`` was searched for among these."""
        return inner if self.sure is self.possible else Candidates(inner.possible, inner.sure & self.sure)

    def doubting(self, rows: RowSet) -> "Candidates":
        """With these rows in doubt, whether they were found or not."""
        return Candidates(self.possible | rows, self.sure - rows) if rows else self


def too_many(limit: int) -> Forward:
    return Forward(Reason.TOO_MANY_CANDIDATES, f"more than {limit:,} documents may match")
