"""``hotfield demo``: the same queries over real text, direct and through the proxy."""

import asyncio
import dataclasses
import functools
import itertools
import json
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, NamedTuple

from bson.raw_bson import RawBSONDocument
from pymongo import AsyncMongoClient
from pymongo.asynchronous.collection import AsyncCollection
from rich.table import Table
from rich.text import Text

from ..app import Proxy, Settings, running
from ..mirror.definitions import Namespace
from ..startup import StartupError
from .auto_demo import show_auto_cache
from .corpus import standard_library_lines
from .graph_demo import EXAMPLE, show_graph
from .serving import device_names, keep_serving, show_loads, uri
from .terminal import err, out, printable, progress_bar

LINES = Namespace("demo", "lines")
PATTERNS = [
    ("deadlock", ""),
    ("monty python", "i"),
    (r"RFC\s?\d{4}.*section", "i"),
    (r"^class \w+Warning\(", ""),
    (r"Lovelace|Turing|Knuth", ""),
    (r"\b192\.168\.\d+\.\d+\b", ""),
    (r"^(?=.*thread)(?=.*unsafe)", "i"),
]
_EQUALITY = "import webbrowser"
_FIELDS = ["text", "file", "line"]
_SEARCHED, _PAGE_ROWS = "timeout", 5
_INSERT_BATCH = 10_000
_RUNS = 3

Lines = AsyncCollection[RawBSONDocument]
Read = Callable[[Lines], Awaitable[list[RawBSONDocument]]]


class _Comparison(NamedTuple):
    direct_seconds: float
    proxied_seconds: float
    found: list[RawBSONDocument]
    is_same: bool

    def figures(self) -> tuple[str, str, str, str]:
        slow, fast = self.direct_seconds, self.proxied_seconds
        verdict = "same" if self.is_same else "DIFFER"
        return f"{slow * 1000:,.1f} ms", f"{fast * 1000:,.1f} ms", f"{slow / fast:,.0f}x", verdict


async def run_demo(settings: Settings, most_lines: int, then_serve: bool) -> None:
    with tempfile.TemporaryDirectory(prefix="hotfield-demo-") as scratch:
        err.print("Starting a temporary mongod, and the proxy in front of it")
        async with running(dataclasses.replace(settings, data_dir=Path(scratch), auto_cache=True)) as proxy:
            async with _client(proxy.upstream) as direct, _client(uri(proxy)) as proxied:
                direct_lines, proxied_lines = (c[LINES.database][LINES.collection] for c in (direct, proxied))
                count = await _insert(direct_lines, most_lines)
                await _cache(proxy, proxied_lines)
                title = f"{count:,} lines of Python's standard library, on {device_names(proxy)}"
                await _compare(title, direct_lines, proxied_lines)
            async with AsyncMongoClient[dict[str, Any]](uri(proxy)) as client:
                await show_graph(client[LINES.database])
                await show_auto_cache(client[LINES.database][LINES.collection], count)
            if then_serve:
                _invite(proxy)
                await keep_serving(proxy)


def _client(address: str) -> AsyncMongoClient[RawBSONDocument]:
    return AsyncMongoClient(address, document_class=RawBSONDocument)


async def _insert(lines: Lines, most: int) -> int:
    err.print("Reading Python's standard library into demo.lines, a document for each line")
    documents: list[Any] = await asyncio.to_thread(list, itertools.islice(standard_library_lines(), most))
    if not documents:
        raise StartupError("This Python has no source files in its standard library. Run the demo with another.")
    with progress_bar() as bar:
        for start in bar.track(range(0, len(documents), _INSERT_BATCH), description="Inserting"):
            await lines.insert_many(documents[start : start + _INSERT_BATCH])
    return len(documents)


async def _cache(proxy: Proxy, lines: Lines) -> None:
    await lines.database.command("cacheCreate", lines.name, fields=_FIELDS, wait=False)
    await show_loads(proxy.catalog)
    await lines.database.command("cacheCreate", lines.name, fields=_FIELDS)


async def _compare(title: str, direct: Lines, proxied: Lines) -> None:
    conditions: dict[str, Any] = {f"/{p}/{o}": {"$regex": p, "$options": o} for p, o in PATTERNS}
    conditions[f'"{_EQUALITY}"'] = _EQUALITY
    table = Table(title=title, caption=f"find({{text: ...}}) through PyMongo; the median of {_RUNS} runs")
    table.add_column("Query", overflow="fold")
    for heading in ("Found", "mongod", "Hotfield", "Faster", "Answers"):
        table.add_column(heading, justify="right", no_wrap=True)
    comparisons = []
    with progress_bar() as bar:
        for label, condition in bar.track(conditions.items(), description="Timing queries"):
            comparisons.append(await _compared(functools.partial(_find, condition), direct, proxied))
            table.add_row(label, f"{len(comparisons[-1].found):,}", *comparisons[-1].figures())
    out.print(table)
    comparisons.append(await _compared(_search_page, direct, proxied))
    _show_search_page(comparisons[-1])
    if not all(comparison.is_same for comparison in comparisons):
        raise StartupError("The proxy's answers differed from mongod's. Please report this, with the tables.")


async def _find(condition: Any, lines: Lines) -> list[RawBSONDocument]:
    return await lines.find({"text": condition}).to_list()


async def _search_page(lines: Lines) -> list[RawBSONDocument]:
    facets = {
        "rows": [{"$sort": {"file": 1, "line": 1}}, {"$limit": _PAGE_ROWS}],
        "total": [{"$count": "lines"}],
        "files": [
            {"$group": {"_id": "$file", "lines": {"$sum": 1}}},
            {"$sort": {"lines": -1, "_id": 1}},
            {"$limit": _PAGE_ROWS},
        ],
    }
    search = {"text": {"$regex": _SEARCHED, "$options": "i"}}
    return await (await lines.aggregate([{"$match": search}, {"$facet": facets}])).to_list()


async def _compared(read: Read, direct: Lines, proxied: Lines) -> _Comparison:
    (slow, expected), (fast, found) = await _timed(read, direct), await _timed(read, proxied)
    ours, theirs = (sorted(bytes(document.raw) for document in side) for side in (found, expected))
    return _Comparison(slow, fast, found, ours == theirs)


async def _timed(read: Read, lines: Lines) -> tuple[float, list[RawBSONDocument]]:
    seconds = []
    for _ in range(_RUNS):
        start = time.perf_counter()
        found = await read(lines)
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), found


def _show_search_page(comparison: _Comparison) -> None:
    (page,), (slow, fast, ratio, verdict) = comparison.found, comparison.figures()
    total = sum(group["lines"] for group in page["total"])
    caption = f"One $facet: mongod {slow}, Hotfield {fast}, {ratio} as fast. Answers: {verdict}."
    table = Table(title=f"A search page for /{_SEARCHED}/i: {total:,} lines", caption=caption)
    for heading in ("First lines", "Text", "Files with the most"):
        table.add_column(heading, no_wrap=True, max_width=44)
    rows = ((f"{row['file']}:{row['line']}", row["text"].strip()) for row in page["rows"])
    files = (f"{group['_id']} ({group['lines']:,})" for group in page["files"])
    for (place, text), file in zip(rows, itertools.chain(files, itertools.repeat("")), strict=False):
        table.add_row(*(Text(printable(cell)) for cell in (place, text, file)))
    out.print(table)


def _invite(proxy: Proxy) -> None:
    out.print(f"\nStill serving. Point any driver at {uri(proxy)}, or try:\n")
    out.print(f"  mongosh {uri(proxy)}/demo --eval 'db.lines.find({{text: /spam.*eggs/i}})'", style="bold")
    out.print(f"  mongosh {uri(proxy)}/demo --eval 'db.runCommand({json.dumps(EXAMPLE)})'\n", style="bold")
    out.print(f"mongod itself is at {proxy.upstream}. Ctrl-C stops both and deletes the data.")
