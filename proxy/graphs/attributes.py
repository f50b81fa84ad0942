"""What a graph's cached attributes cannot tell, asked of mongod as the client."""

import asyncio
from collections.abc import AsyncIterator, Sequence

import numpy as np

from ...cache.documents.paths import locate_elements, locate_ids
from ...cache.graphs.vertices import VertexTable
from ...cache.rawbson import kinds
from ...cache.rawbson.elements import document_of, elements, elements_of
from ...cache.rawbson.typed import TypedValues
from ...kernels.jit import UInt32s
from ..commands.call import Call
from ..mirror.definitions import Namespace
from ..reads.fetched import Fetched
from ..reads.request import parse

_CONTEXT = (b"lsid", b"comment", b"$readPreference", b"apiVersion", b"apiStrict", b"apiDeprecationErrors")


async def matching(call: Call, namespace: Namespace, table: VertexTable, vertices: UInt32s, filter_: bytes) -> UInt32s:
    """Those whose documents match. Even with none to judge, mongod checks the filter. Raises Failed."""
    batches = _batches(call, namespace, table, vertices, filter_, ["_id"])
    return np.concatenate([vertices[:0], *[await asyncio.to_thread(_owners, table, batch) async for batch in batches]])


async def fetched(
    call: Call, namespace: Namespace, table: VertexTable, vertices: UInt32s, fields: Sequence[str]
) -> tuple[UInt32s, TypedValues]:
    """The vertices that have documents, and those with only ``fields``. Raises Failed."""
    batches = [batch async for batch in _batches(call, namespace, table, vertices, document_of([]), fields)]

    def read() -> tuple[UInt32s, TypedValues]:
        documents = (document.children() for batch in batches for document in elements(batch))
        stripped = [
            b"%c%b" % (kinds.DOCUMENT, document_of(part for part in parts if part.name != b"_id"))
            for parts in documents
        ]
        return np.concatenate([vertices[:0], *(_owners(table, batch) for batch in batches)]), TypedValues.of(stripped)

    return await asyncio.to_thread(read)


def _owners(table: VertexTable, batch: bytes) -> UInt32s:
    data = np.frombuffer(batch, np.uint8)
    return table.numbers(data, locate_ids(data, locate_elements(data)))


async def _batches(
    call: Call, namespace: Namespace, table: VertexTable, vertices: UInt32s, filter_: bytes, fields: Sequence[str]
) -> AsyncIterator[bytes]:
    find = elements_of(
        {"find": namespace.collection, "projection": dict.fromkeys(fields, 1), "$db": namespace.database}
    )
    context = call.request.picked(_CONTEXT)
    request = parse(document_of([*find, *context]))._replace(filter=filter_)  # Whatever it holds: mongod judges it.
    ids = await asyncio.to_thread(lambda: table.ids().taken(vertices.astype(np.int64)))
    batches = Fetched(request, ids, None)
    while not batches.exhausted:
        yield await batches.next(call, None)
