"""A client's value, as an error message quotes it."""

from bson import json_util
from bson.errors import BSONError
from bson.raw_bson import RawBSONDocument

from ...cache.rawbson.elements import Element, document_of

_SHOWN_CHARS = 200


def shown(value: Element) -> str:
    if len(value.value) > 10 * _SHOWN_CHARS:
        return f"(a value of {len(value.value):,} bytes)"
    try:
        text = json_util.dumps(RawBSONDocument(document_of([value._replace(name=b"v")]))["v"], ensure_ascii=False)
    except (BSONError, RecursionError):
        text = f"(BSON type {value.kind}: {value.value[:_SHOWN_CHARS].hex()})"
    return text if len(text) <= _SHOWN_CHARS else f"{text[:_SHOWN_CHARS]}..."
