"""The workers' part. A partition becomes frozen rows in a file of its executor's, which every task there maps.

Spark may give a task to any Python process, so memory of one process's own would be filled once in each.
"""

import contextlib
import mmap
import os
import pickle
import tempfile
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import SparkFiles

from ...kernels.cpu.device import CpuDevice
from ...kernels.graph.adjacency import Adjacency, layers_of
from ...kernels.jit import Bytes, Floats, UInt32s
from ...kernels.ranks.matrix import blocks_of
from ...kernels.ranks.pagerank import Part

_ALIGNMENT = 64


class Census(NamedTuple):
    """A partition's distinct ends."""

    sources: Any
    degrees: UInt32s
    targets: Any


class Numbering(NamedTuple):
    ids: Any
    last: Any  # A target of the partition that also takes the vertices which no edge enters.


class Home(NamedTuple):
    path: str
    outline: bytes  # The blocks, pickled without their arrays,
    spans: list[tuple[int, int]]  # and where those are in the file.


def pack(batches: Iterable[Any]) -> Iterator[Any]:
    if filled := [batch for batch in batches if batch.num_rows]:
        sources, targets = (
            column.combine_chunks().dictionary_encode() for column in pa.Table.from_batches(filled).columns
        )
        places = sources.indices.to_numpy(), targets.indices.to_numpy()
        census = Census(sources.dictionary, np.bincount(places[0]).astype(np.uint32), targets.dictionary)
        yield pa.record_batch({"census": [pickle.dumps(census)], "edges": [pickle.dumps(places)]})


def settle(row: Any, job: str, numbering: Any) -> Home:
    census, (sources, targets), (ids, last) = pickle.loads(row.census), pickle.loads(row.edges), numbering.value
    first, rows = pc.index_in(census.targets[0], ids).as_py() + 1, np.arange(len(ids) + 1, dtype=np.uint32)
    end = len(rows) if census.targets[0].as_py() == last else first + len(census.targets)
    incoming = Adjacency.of(targets + first, (pc.index_in(census.sources, ids).to_numpy() + 1)[sources], len(rows))
    arrays: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(
        list(blocks_of(layers_of([incoming]), rows, rows, first, end)), 5, buffer_callback=arrays.append
    )
    home = Home(os.path.join(SparkFiles.getRootDirectory(), f"hotfield-{job}-{first}"), outline, [])
    with tempfile.NamedTemporaryFile(dir=os.path.dirname(home.path), delete=False) as file:
        for array in arrays:
            home.spans.append((file.tell(), file.write(array)))
            file.write(bytes(-file.tell() % _ALIGNMENT))
    os.replace(file.name, home.path)
    return home


def step(home: Home, known: Any, shares: Any, given: tuple[float, float]) -> tuple[int, Floats, Floats] | None:
    """The partition's first row, its new shares and its totals. None if the task has come to another executor."""
    try:
        with open(home.path, "rb") as file:
            pages = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
    except FileNotFoundError:
        return None
    blocks = pickle.loads(home.outline, buffers=(pages[at : at + size] for at, size in home.spans))
    with contextlib.closing(CpuDevice("spark", 1)) as device:
        part, following = Part(device, blocks, known.value, sources_among(known.value)), np.empty(len(known.value))
        part.receive(shares.value)
        totals = part.step(*given)
        part.report(following)
    return blocks[0].first, following[blocks[0].first : blocks[-1].first + blocks[-1].count], totals


def sources_among(degrees: UInt32s) -> Bytes:
    """Every row but 0, which is no vertex."""
    return (np.arange(len(degrees)) > 0).astype(np.uint8)


def remove(home: Home) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.remove(home.path)
