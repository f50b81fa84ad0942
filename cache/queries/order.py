"""The order in which a read must give its documents, so that its pages fit together with those that mongod gives."""

from collections.abc import Sequence
from enum import Enum, auto
from typing import NamedTuple

from ..documents.rows import ID
from .indexes import AccessPath
from .ordering import SortKey

BY_ID = SortKey(ID, 1)


class Ties(Enum):
    """What decides among documents that the client's sort does not tell apart."""

    FREE = auto()  # Nothing. mongod's own choice would vary with the limit, or there are no ties.
    SCAN = auto()  # The index or the collection that mongod reads.
    UNKNOWN = auto()  # One of several such, so no page may start or end among ties.


class Order(NamedTuple):
    keys: tuple[SortKey, ...]  # They tell any two documents apart.
    sorted_by: int  # So many of them are the client's.
    ties: Ties


def order_of(sort: Sequence[SortKey], paths: Sequence[AccessPath]) -> Order:
    """With no paths, ties are free. Where they are not mongod's, they go by ``_id``."""
    if any(key.field == ID for key in sort):
        return Order(tuple(sort), len(sort), Ties.FREE)
    orders = {_up_to_id(path.order) for path in paths if path.is_sorted}
    if len(orders) == 1 and (keys := min(orders)):
        return Order(keys, len(sort), Ties.SCAN)
    return Order((*sort, BY_ID), len(sort), Ties.UNKNOWN if orders else Ties.FREE)


def stable_order(sort: Sequence[SortKey], scan: Order) -> Order:
    """Of a sort in memory with no limit, which leaves ties as the scan found them."""
    if any(key.field == ID for key in sort):
        return Order(tuple(sort), len(sort), Ties.FREE)
    fields = {key.field for key in sort}
    return Order((*sort, *(key for key in scan.keys if key.field not in fields)), len(sort), scan.ties)


def _up_to_id(keys: tuple[SortKey, ...] | None) -> tuple[SortKey, ...]:
    fields = [key.field for key in keys or ()]
    return (keys or ())[: fields.index(ID) + 1 if ID in fields else None]
