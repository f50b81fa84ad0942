"""What a store would take, judged from a sample of its documents."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .encoding import encode
from .paths import END, START, Path, locate_elements, locate_ids, locate_values

_SPARE = 1 + 1 / 16
# In bytes. A row has its _id besides, and a value its own length.
_ROW, _FORM_AND_PLACE, _VALUE = 18.6, 6, 10
_SIGNATURE = 5 / 8  # For each byte of text.
_FOLLOWER = 70  # For each key or vertex.
_EDGE, _LINKED_VALUE, _LINKED_DOCUMENT = 36, 13, 130  # A document is taken to be a vertex too.


class Sizes(NamedTuple):
    """In bytes."""

    rows: int
    columns: dict[str, int]
    text: dict[str, int]  # The strings in each column.
    values: dict[str, float]  # How many each document has in each column. These alone are not bytes.
    follower: int  # Without a copy of the documents,
    documents: int  # which would take so much.

    def of_graph(self, ends: Sequence[str], documents: int) -> int:
        """With its links."""
        one, other = (self.values[end] for end in ends)
        return int(documents * (one * other * _EDGE + (one + other) * _LINKED_VALUE + _LINKED_DOCUMENT))


def estimate(sample: bytes, documents: int, fields: Sequence[str], ngrams: bool) -> Sizes:
    """``sample`` is a BSON array of some of so many documents."""
    data = np.frombuffer(sample, np.uint8)
    located = locate_elements(data)
    ids, rows = locate_ids(data, located), np.arange(len(located), dtype=np.uint32)
    scale, columns, texts, counts = documents / max(len(located), 1), {}, {}, {}
    for field in fields:
        text, keys = encode(data, locate_values(data, located, Path.parse(field)), rows)
        values = int(text.offsets[-1]) + int(keys.offsets[-1]) + _VALUE * (len(text.rows) + len(keys.rows))
        counts[field] = (len(text.rows) + len(keys.rows)) / max(len(located), 1)
        texts[field] = int(scale * int(text.offsets[-1]))
        columns[field] = int(
            _SPARE * (scale * values + _FORM_AND_PLACE * documents + _SIGNATURE * texts[field] * ngrams)
        )
    row_bytes = _SPARE * (scale * int((ids[:, END] - ids[:, START]).sum()) + _ROW * documents)
    return Sizes(int(row_bytes), columns, texts, counts, _FOLLOWER * documents, int(scale * len(sample)))
