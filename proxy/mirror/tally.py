"""What became of the reads that a cache has met."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from ...cache.forward import Reason


@dataclass
class Tally:
    served: int = 0
    forwarded: Counter[Reason] = field(default_factory=Counter)
    verified: int = 0
    mismatches: int = 0

    def described(self) -> dict[str, Any]:
        return {
            "served": self.served,
            "forwarded": self.forwarded.total(),
            "forwardedBy": {reason.value: count for reason, count in self.forwarded.items()},
            "verified": self.verified,
            "mismatches": self.mismatches,
        }
