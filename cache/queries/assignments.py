"""Updates by a filter that are not yet in a snapshot. Which documents they changed is unknown, but not how.

A read need not wait for one that cannot have made any document match: a search then misses nothing.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from .clauses import AllOf, AnyOf, Clause, Computed, Doubted, EqualsAny, Matches, leaves
from .matching import may_match
from .ranks import TEXT
from .search import Search


class Assignment(NamedTuple):
    path: bytes
    text: bytes | None = None  # If that is surely what the path now holds.


def touching(assignments: Iterable[Assignment], fields: Iterable[bytes]) -> list[Assignment]:
    """Those that may have changed one of the fields."""
    tops = {field.partition(b".")[0] for field in fields}
    return [one for one in assignments if one.path.partition(b".")[0] in tops]


def may_add_matches(search: Search, clause: Clause, assignments: Sequence[Assignment]) -> bool:
    """Whether they may have made the clause true of a row that a search would rule out. Raises Forward or Overtime."""
    if isinstance(clause, AllOf | AnyOf):
        return any(may_add_matches(search, part, assignments) for part in clause.clauses)
    if isinstance(clause, Doubted | Computed):
        return may_add_matches(search, clause.clause, assignments)
    changes = touching(assignments, (leaf.field for leaf in leaves(clause) if search.snapshot.has(leaf.field)))
    if not changes or not isinstance(clause, Matches | EqualsAny):
        return bool(changes)
    texts = [text for path, text in changes if path == clause.field and text is not None]
    if len(texts) < len(changes):
        return True
    if isinstance(clause, Matches):
        return may_match(search.scanner, clause, texts)
    return bool(search.collation) or any(value.kind in TEXT and value.value[4:-1] in texts for value in clause.values)
