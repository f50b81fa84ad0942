"""The demo's graph: which of the standard library's modules import which."""

import asyncio
import time
from typing import Any

from pymongo.asynchronous.database import AsyncDatabase
from rich.table import Table

from .corpus import standard_library_imports
from .terminal import err, out

EXAMPLE = {"graphPath": "imports", "source": "asyncio", "target": "zlib", "mode": "allShortest"}
_QUESTIONS: list[tuple[str, dict[str, Any]]] = [
    ("What does json import?", {"graphNeighbors": "imports", "sources": ["json"], "maxDepth": 1}),
    (
        "What depends on ssl, within two steps?",
        {"graphNeighbors": "imports", "sources": ["ssl"], "maxDepth": 2, "direction": "in"},
    ),
    ("How does asyncio come to need zlib?", EXAMPLE),
]
_SHOWN = 6


async def show_graph(database: AsyncDatabase[dict[str, Any]]) -> None:
    err.print("Reading the imports between its modules into demo.importing, a document for each")
    await database.importing.insert_many(await asyncio.to_thread(list, standard_library_imports()))
    graph = await database.command({"graphCreate": "imports", "edges": "importing", "from": "module", "to": "imported"})
    table = Table(
        "Question",
        "Command",
        "Answer",
        "Time",
        title=f"{graph['edges']:,} imports between {graph['vertices']:,} modules",
    )
    for question, command in _QUESTIONS:
        start = time.perf_counter()
        rows = (await database.command({**command, "batchSize": graph["edges"]}))["cursor"]["firstBatch"]
        elapsed = f"{(time.perf_counter() - start) * 1000:.1f} ms"
        answers = sorted(row.get("vertex") or " > ".join(row["path"]) for row in rows)
        more = f", and {len(answers) - _SHOWN} more" if len(answers) > _SHOWN else ""
        table.add_row(question, next(iter(command)), ", ".join(answers[:_SHOWN]) + more, elapsed)
    out.print(table)
