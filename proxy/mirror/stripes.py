"""Reading a collection through several cursors, and yet in the order of one scan.

The scan is cut into *stripes* at sampled record ids. While one stripe is handed on, the next few are read ahead. A
cursor is closed only once the next one has begun, and goes on through any stripe that cannot, so nothing is missed.
"""

import asyncio
import math
from collections import deque
from collections.abc import AsyncGenerator, Callable, Sequence

from pymongo.errors import OperationFailure

from ..waiting import cancel
from .scan_cursor import ScanCursor

STRIPE_BYTES = 8 << 20
_MOST_AHEAD_BYTES = 2 * STRIPE_BYTES  # For each stripe.


class _Stripe:
    def __init__(self, reader: ScanCursor, end: float) -> None:
        self.reader, self.end = reader, end
        self.batches: deque[bytes] = deque()
        self._reading = asyncio.create_task(self._read_ahead())

    async def has_begun(self) -> bool:
        """mongod refuses to begin at a record that has been deleted."""
        try:
            await self._reading
        except OperationFailure:
            self.batches.clear()
            return False
        return True

    async def close(self) -> None:
        cancel(self._reading)
        await asyncio.gather(self._reading, return_exceptions=True)
        await self.reader.aclose()

    async def _read_ahead(self) -> None:
        while self.reader.position < self.end and sum(map(len, self.batches)) < _MOST_AHEAD_BYTES:
            self.batches.append(await self.reader.next(self.end))


async def in_stripes(
    current: ScanCursor, reader_after: Callable[[int], ScanCursor], bounds: Sequence[int], cursors: int
) -> AsyncGenerator[bytes, None]:
    """The rest of a scan that has begun. ``bounds`` are ascending record ids. A document past one may come twice."""
    end, *ends = list[float]([*bounds, math.inf])
    coming, ahead = deque(zip(bounds, ends, strict=True)), deque[_Stripe]()
    try:
        while True:
            while coming and len(ahead) < cursors:
                start, until = coming.popleft()
                ahead.append(_Stripe(reader_after(start), until))
            while current.position < end:
                yield await current.next(end)
            if not ahead or current.position == math.inf:
                return
            if await ahead[0].has_begun():
                current, ahead[0].reader = ahead[0].reader, current
            await ahead[0].close()
            batches, end = ahead[0].batches, ahead.popleft().end
            while batches:
                yield batches.popleft()
    finally:
        await asyncio.gather(current.aclose(), *(stripe.close() for stripe in ahead))
