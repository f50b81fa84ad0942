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


class Sizes(NamedTuple):
    """In bytes."""

    rows: int
    columns: dict[str, int]
    text: dict[str, int]  # The strings in each column.
    follower: int  # Without a copy of the documents,
    documents: int  # which would take so much.


def estimate(sample: bytes, documents: int, fields: Sequence[str], ngrams: bool) -> Sizes:
    """``sample`` is a BSON array of some of so many documents."""
    data = np.frombuffer(sample, np.uint8)
    located = locate_elements(data)
    ids, rows = locate_ids(data, located), np.arange(len(located), dtype=np.uint32)
    scale, columns, texts = documents / max(len(located), 1), {}, {}
    for field in fields:
        text, keys = encode(data, locate_values(data, located, Path.parse(field)), rows)
        values = int(text.offsets[-1]) + int(keys.offsets[-1]) + _VALUE * (len(text.rows) + len(keys.rows))
        texts[field] = int(scale * int(text.offsets[-1]))
        columns[field] = int(
            _SPARE * (scale * values + _FORM_AND_PLACE * documents + _SIGNATURE * texts[field] * ngrams)
        )
    row_bytes = _SPARE * (scale * int((ids[:, END] - ids[:, START]).sum()) + _ROW * documents)
    return Sizes(int(row_bytes), columns, texts, _FOLLOWER * documents, int(scale * len(sample)))
