"""The one outcome besides serving: forward the query to mongod, because ..."""

from enum import StrEnum


class Reason(StrEnum):
    """Clients see these values in ``explain`` and ``cacheStatus``."""

    NO_CACHE = "noCache"
    NOT_FIND = "notFind"
    NOT_READY = "notReady"
    PAUSED = "paused"
    SECONDARY = "secondary"
    BEHIND = "behind"
    COLLECTION = "collection"
    OPTION = "option"
    OPERATOR = "operator"
    NO_CACHED_CLAUSE = "noCachedClause"
    INDEXED = "indexed"
    QUICK = "mongodIsFaster"
    PATTERN = "pattern"
    TOO_MANY_CANDIDATES = "tooManyCandidates"
    MEMORY = "memory"
    REFUSED = "refused"
    FAULT = "fault"


class Forward(Exception):
    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail
