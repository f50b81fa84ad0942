"""The commands that mongod runs, as the client, for the walks of one pipeline."""

from collections.abc import Callable, Sequence

from ...cache.rawbson.elements import framed
from ..commands.call import Call, Failed, outcome_of
from ..reads.plan import declined
from ..reads.series import Commands
from ..wire.messages import Message

MOST_BYTES = 256 << 20


class Fetcher:
    def __init__(self, call: Call) -> None:
        self.call = call
        self._latest: Message | None = None

    async def result(self, commands: Sequence[bytes]) -> bytes:
        """As one BSON array, whose elements have any names. Raises Forward or Failed."""
        series, parts, size = _Watched(commands, self._note), [], 0
        try:
            while not series.exhausted:
                parts.append((await series.next(self.call, None))[4:-1])
                if (size := size + len(parts[-1])) > MOST_BYTES:
                    await series.close(self.call)
                    raise declined("the $graphLookup's documents are too large to hold")
        except Failed as failure:
            raise outcome_of(failure.reply, "mongod refused the rewritten command") from None
        return framed(b"".join(parts))

    def reply_since(self, read_until: int) -> Message | None:
        """mongod's latest. None if its cluster time is before ``read_until``, which would mislead a causal session."""
        times = self._latest.picked([b"operationTime"]) if self._latest else []
        return None if any((time.timestamp() or 0) < read_until for time in times) else self._latest

    def _note(self, reply: Message) -> None:
        self._latest = reply


class _Watched(Commands):
    def __init__(self, commands: Sequence[bytes], note: Callable[[Message], None]) -> None:
        super().__init__(commands)
        self._note = note

    def _batch_of(self, reply: Message) -> bytes:
        batch = super()._batch_of(reply)
        self._note(reply)
        return batch
