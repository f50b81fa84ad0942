"""What became of the reads that a cache has met."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ...cache.forward import Reason


def share(served: int, forwarded: int) -> float:
    return round(served / max(served + forwarded, 1), 4)


@dataclass
class Tally:
    served: int = 0
    forwarded: Counter[Reason] = field(default_factory=Counter)
    verified: int = 0
    mismatches: int = 0
    saved_seconds: float = 0  # Of mongod's time, by the estimates that the plans were chosen by.

    def described(self) -> dict[str, Any]:
        return {
            "served": self.served,
            "forwarded": self.forwarded.total(),
            "forwardedBy": {reason.value: count for reason, count in self.forwarded.items()},
            "servedShare": share(self.served, self.forwarded.total()),
            "savedMillis": round(self.saved_seconds * 1000),
            "verified": self.verified,
            "mismatches": self.mismatches,
        }
