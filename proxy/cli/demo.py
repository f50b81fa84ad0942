"""``hotfield demo``: the same queries over real text, direct and through the proxy."""

import asyncio
import dataclasses
import itertools
import json
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

from bson.raw_bson import RawBSONDocument
from pymongo import AsyncMongoClient
from pymongo.asynchronous.collection import AsyncCollection
from rich.table import Table

from ..app import Proxy, Settings, running
from ..mirror.definitions import Namespace
from ..startup import StartupError
from .corpus import standard_library_lines
from .graph_demo import EXAMPLE, show_graph
from .serving import device_names, keep_serving, show_loads, uri
from .terminal import err, out, progress_bar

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
_INSERT_BATCH = 10_000
_RUNS = 3

Lines = AsyncCollection[RawBSONDocument]


async def run_demo(settings: Settings, most_lines: int, then_serve: bool) -> None:
    with tempfile.TemporaryDirectory(prefix="hotfield-demo-") as scratch:
        err.print("Starting a temporary mongod, and the proxy in front of it")
        async with running(dataclasses.replace(settings, data_dir=Path(scratch))) as proxy:
            async with _client(proxy.upstream) as direct, _client(uri(proxy)) as proxied:
                direct_lines, proxied_lines = (c[LINES.database][LINES.collection] for c in (direct, proxied))
                count = await _insert(direct_lines, most_lines)
                await _cache(proxy, proxied_lines)
                title = f"{count:,} lines of Python's standard library, on {device_names(proxy)}"
                await _compare(title, direct_lines, proxied_lines)
            async with AsyncMongoClient[dict[str, Any]](uri(proxy)) as client:
                await show_graph(client[LINES.database])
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
    await lines.database.command("cacheCreate", lines.name, fields=["text"], wait=False)
    await show_loads(proxy.catalog)
    await lines.database.command("cacheCreate", lines.name, fields=["text"])


async def _compare(title: str, direct: Lines, proxied: Lines) -> None:
    queries: list[tuple[str, Any]] = [(f"/{p}/{o}", {"$regex": p, "$options": o}) for p, o in PATTERNS]
    queries.append((f'"{_EQUALITY}"', _EQUALITY))
    table = Table(title=title, caption=f"find({{text: ...}}) through PyMongo; the median of {_RUNS} runs")
    table.add_column("Query", overflow="fold")
    for heading in ("Found", "mongod", "Hotfield", "Faster", "Answers"):
        table.add_column(heading, justify="right", no_wrap=True)
    all_same = True
    with progress_bar() as bar:
        for label, condition in bar.track(queries, description="Timing queries"):
            slow, expected = await _timed(direct, condition)
            fast, found = await _timed(proxied, condition)
            all_same &= found == expected
            times = (f"{seconds * 1000:,.1f} ms" for seconds in (slow, fast))
            verdict = "same" if found == expected else "DIFFER"
            table.add_row(label, f"{len(found):,}", *times, f"{slow / fast:,.0f}x", verdict)
    out.print(table)
    if not all_same:
        raise StartupError("The proxy's answers differed from mongod's. Please report this, with the table.")


async def _timed(lines: Lines, condition: Any) -> tuple[float, list[bytes]]:
    seconds = []
    for _ in range(_RUNS):
        start = time.perf_counter()
        found = await lines.find({"text": condition}).to_list()
        seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), sorted(bytes(document.raw) for document in found)


def _invite(proxy: Proxy) -> None:
    out.print(f"\nStill serving. Point any driver at {uri(proxy)}, or try:\n")
    out.print(f"  mongosh {uri(proxy)}/demo --eval 'db.lines.find({{text: /spam.*eggs/i}})'", style="bold")
    out.print(f"  mongosh {uri(proxy)}/demo --eval 'db.runCommand({json.dumps(EXAMPLE)})'\n", style="bold")
    out.print(f"mongod itself is at {proxy.upstream}. Ctrl-C stops both and deletes the data.")
