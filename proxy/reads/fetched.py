"""A result that takes one fetch by ``_id`` after another, since its ``_id``s do not fit in one command."""

from collections.abc import Sequence

from ...cache.rawbson.elements import Element, elements_of
from ...cache.rawbson.typed import TypedValues
from ..commands.former_links import FormerLinks
from .plan import declined
from .request import Request
from .rewrite import restricted
from .series import Series

MAX_IDS = 200_000  # In one command.
MAX_ID_BYTES = 8 << 20


def fit_one_command(ids: TypedValues) -> bool:
    return len(ids.starts) < 2 or not len(ids.cut(MAX_IDS, MAX_ID_BYTES)[1].starts)


def for_one_command(ids: TypedValues) -> bytes:
    """As a BSON array. Raises Forward."""
    if not fit_one_command(ids):
        raise declined("the candidates' _ids do not fit in one command")
    return ids.array()


def next_ids(ids: TypedValues) -> tuple[bytes, TypedValues | None]:
    """An array for one of several commands, and the rest. It may be made on the event loop, and so is short."""
    first, rest = ids.cut(MAX_IDS // 10, MAX_ID_BYTES // 10)
    return first.array(), rest if len(rest.starts) else None


class Fetched(Series):
    """Each fetch names the collection's UUID, so that a drop or a rename ends in an error, not a short result."""

    def __init__(
        self, request: Request, ids: TypedValues, collection_id: bytes | None, former_links: FormerLinks | None = None
    ) -> None:
        """The ``ids`` are in order."""
        super().__init__(former_links)
        self._request = request
        self._ids: TypedValues | None = ids
        self._pinned = elements_of({"collectionUUID": collection_id} if collection_id else {})
        self.nbytes = ids.data.nbytes + ids.starts.nbytes

    @property
    def has_commands(self) -> bool:
        return self._ids is not None

    def next_command(self, seconds_spent: float, adding: Sequence[Element] = ()) -> bytes:
        assert self._ids is not None
        ids, self._ids = next_ids(self._ids)
        return restricted(self._request, ids, self._seconds + seconds_spent, [*adding, *self._pinned])

    def _take(self, seconds_spent: float, batch_size: int) -> bytes:
        return self.next_command(seconds_spent, elements_of({"batchSize": batch_size}))
