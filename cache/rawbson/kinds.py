"""BSON's type bytes, and how long a value of each is."""

import numpy as np

DOUBLE = 0x01
STRING = 0x02
DOCUMENT = 0x03
ARRAY = 0x04
BINARY = 0x05
UNDEFINED = 0x06
OBJECT_ID = 0x07
BOOLEAN = 0x08
DATE = 0x09
NULL = 0x0A
REGEX = 0x0B
DB_POINTER = 0x0C
CODE = 0x0D
SYMBOL = 0x0E
CODE_WITH_SCOPE = 0x0F
INT32 = 0x10
TIMESTAMP = 0x11
INT64 = 0x12
DECIMAL = 0x13
MAX_KEY = 0x7F
MIN_KEY = 0xFF

FIXED_SIZES = {
    **dict.fromkeys((UNDEFINED, NULL, MAX_KEY, MIN_KEY), 0),
    **dict.fromkeys((DOUBLE, DATE, TIMESTAMP, INT64), 8),
    BOOLEAN: 1,
    INT32: 4,
    OBJECT_ID: 12,
    DECIMAL: 16,
}
# Values that start with a length: the bytes that it leaves out, and the least that it can be.
PREFIXED_SIZES = {
    **dict.fromkeys((STRING, CODE, SYMBOL), (4, 1)),
    **dict.fromkeys((DOCUMENT, ARRAY), (0, 5)),
    BINARY: (5, 0),
    DB_POINTER: (16, 1),
    CODE_WITH_SCOPE: (0, 14),
}

# The same for compiled code, by type byte. -1 where it does not apply.
FIXED_TABLE = np.array([FIXED_SIZES.get(kind, -1) for kind in range(256)])
PREFIXED_TABLE = np.array([PREFIXED_SIZES.get(kind, (-1, -1)) for kind in range(256)])


class MalformedBson(ValueError):
    """Lengths or type bytes that make no sense."""
