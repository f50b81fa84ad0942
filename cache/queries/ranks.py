"""mongod's order among values of different types, and the types that the cache can search for."""

from ..documents import forms
from ..documents.paths import MISSING
from ..rawbson import kinds

NUMBERS = frozenset({kinds.INT32, kinds.INT64, kinds.DOUBLE, kinds.DECIMAL})
TEXT = frozenset({kinds.STRING, kinds.SYMBOL})
NULLISH = frozenset({MISSING, kinds.NULL, kinds.UNDEFINED})
ANY_ARRAY = forms.ARRAYS | {forms.IN_EACH_ELEMENT, forms.IN_EMPTY_ARRAY}  # As an expression sees the path.

SEARCHABLE = NUMBERS | TEXT | {kinds.OBJECT_ID, kinds.DATE, kinds.BOOLEAN, kinds.BINARY}
BOUNDABLE = SEARCHABLE - {kinds.DECIMAL, kinds.BINARY}

_IN_ORDER = (
    *({kinds.MIN_KEY}, {MISSING, kinds.UNDEFINED}, {kinds.NULL}, NUMBERS, TEXT, {kinds.DOCUMENT}, ANY_ARRAY),
    *({kinds.BINARY}, {kinds.OBJECT_ID}, {kinds.BOOLEAN}, {kinds.DATE}, {kinds.TIMESTAMP}, {kinds.REGEX}),
    *({kinds.DB_POINTER}, {kinds.CODE}, {kinds.CODE_WITH_SCOPE}, {kinds.MAX_KEY}),
)
RANK = {kind: rank for rank, alike in enumerate(_IN_ORDER) for kind in alike}
"""By the kind of a value or of a form. Values of a lower rank come first."""

TYPE_NAMES = {
    b"double": kinds.DOUBLE,
    b"string": kinds.STRING,
    b"object": kinds.DOCUMENT,
    b"array": kinds.ARRAY,
    b"binData": kinds.BINARY,
    b"undefined": kinds.UNDEFINED,
    b"objectId": kinds.OBJECT_ID,
    b"bool": kinds.BOOLEAN,
    b"date": kinds.DATE,
    b"null": kinds.NULL,
    b"regex": kinds.REGEX,
    b"dbPointer": kinds.DB_POINTER,
    b"javascript": kinds.CODE,
    b"symbol": kinds.SYMBOL,
    b"javascriptWithScope": kinds.CODE_WITH_SCOPE,
    b"int": kinds.INT32,
    b"timestamp": kinds.TIMESTAMP,
    b"long": kinds.INT64,
    b"decimal": kinds.DECIMAL,
}
