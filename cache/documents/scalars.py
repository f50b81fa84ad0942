"""The values that can be a vertex or a key, and one spelling for each decimal."""

import decimal
import math

import numpy as np
from bson import Decimal128, Int64

from ...kernels.jit import Bytes, Flags, Int64s
from ..rawbson import kinds
from ..rawbson.elements import Element, document_of, elements_of
from .paths import END, KIND, MISSING, REPEATED, START

_ABSENT = [MISSING, REPEATED, kinds.NULL, kinds.UNDEFINED]
SCALAR = ~np.isin(
    np.arange(256), [*_ABSENT, kinds.DOCUMENT, kinds.ARRAY, kinds.REGEX, kinds.CODE_WITH_SCOPE]
)  # By kind.
NAN = 0x7FF8000000000000  # The bits that stand for every NaN.

_DECIMAL_CONTEXT = decimal.Context(prec=34, Emin=-6143, Emax=6144, clamp=1)


def without_decimals(batch: Bytes, located: Int64s, suspects: Flags) -> Bytes:
    """Point the ``located`` suspects at copies, in a longer batch, in which each decimal has one spelling."""
    extra = bytearray()
    for value in np.flatnonzero(suspects):
        plain = _plain(Element(located[value, KIND], b"", batch[located[value, START] : located[value, END]].tobytes()))
        located[value, KIND], located[value, START] = plain.kind, len(batch) + len(extra)
        extra += plain.value
        located[value, END] = len(batch) + len(extra)
    return np.frombuffer(batch.tobytes() + extra, np.uint8) if extra else batch


def _plain(value: Element) -> Element:
    if value.kind == kinds.DECIMAL:
        return elements_of({"": _plainest(Decimal128.from_bid(value.value).to_decimal())})[0]._replace(name=value.name)
    if value.kind == kinds.CODE_WITH_SCOPE:  # As a document that no _id can hold, so that its scope counts by value.
        end = 8 + int.from_bytes(value.value[4:8], "little")
        code, scope = (
            Element(kinds.STRING, b"$code", value.value[4:end]),
            Element(kinds.DOCUMENT, b"", value.value[end:]),
        )
        return Element(kinds.DOCUMENT, value.name, document_of([code, _plain(scope)]))
    return value._replace(value=document_of(map(_plain, parts))) if (parts := value.children()) else value


def _plainest(number: decimal.Decimal) -> float | Int64 | Decimal128:
    if number.is_nan():
        return math.nan
    if -(2**63) <= number < 2**63 and number == int(number):
        return Int64(number)
    return float(number) if float(number) == number else Decimal128(number.normalize(_DECIMAL_CONTEXT))
