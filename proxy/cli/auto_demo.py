"""The demo's last part: with ``--auto-cache`` and no declaration, a slow query becomes fast."""

import itertools
import math
import statistics
import time
from typing import Any

from pymongo.asynchronous.collection import AsyncCollection
from rich.table import Table

from ..startup import StartupError
from .terminal import err, out, printable

_COLLECTION, _DOCUMENTS = "undeclared", 300_000  # Enough that mongod is slow.
_FILTER = {"text": {"$regex": "deadlock|race condition", "$options": "i"}}
_SORT, _PAGE_ROWS = {"file": 1, "line": 1, "_id": 1}, 10
_SERVED_RUNS, _PATIENCE_SECONDS = 5, 60


async def show_auto_cache(lines: AsyncCollection[dict[str, Any]], count: int) -> None:
    """``lines`` has so many documents, and is reached through the proxy."""
    database, copy = lines.database, lines.database[_COLLECTION]
    err.print(f"Copying lines into {copy.full_name}, which has no cache, and asking it one query again and again")
    repeated: list[dict[str, Any]] = [
        {"$set": {"copy": {"$range": [0, math.ceil(_DOCUMENTS / count)]}}},
        {"$unwind": "$copy"},
    ]
    await lines.aggregate([*repeated, {"$limit": _DOCUMENTS}, {"$unset": "_id"}, {"$out": _COLLECTION}])

    runs, pages, started = list[tuple[bool, float]](), [], time.monotonic()
    while sum(is_served for is_served, _ in runs) < _SERVED_RUNS and time.monotonic() < started + _PATIENCE_SECONDS:
        start = time.perf_counter()
        pages.append(await copy.find(_FILTER, sort=_SORT, limit=_PAGE_ROWS).to_list())
        seconds, status = time.perf_counter() - start, await database.command("cacheStatus")
        runs.append((any(one["ns"] == copy.full_name and one["served"] for one in status["caches"]), seconds))
    if any(page != pages[0] for page in pages):
        raise StartupError("The proxy's answers differed from mongod's. Please report this, with the tables.")

    table = Table("Runs", "Answered by", "Median time", title="--auto-cache: one query, and no declaration")
    for is_served, group in itertools.groupby(enumerate(runs, 1), key=lambda run: run[1][0]):
        numbers, times = zip(*((number, seconds) for number, (_, seconds) in group), strict=True)
        median = f"{statistics.median(times) * 1000:,.1f} ms"
        table.add_row(f"{numbers[0]} to {numbers[-1]}", "the cache" if is_served else "mongod", median)
    out.print(table)
    for one in status["autoCache"]["decisions"]:
        out.print(printable(f"It chose to {one['action']} {', '.join(one['fields'])}, since {one['reason']}."))
