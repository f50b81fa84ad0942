"""A binary heap of vertices, least key first, in which a vertex's key can change."""

from typing import NamedTuple, Self

import numpy as np

from ..jit import Floats, UInt32s, inlined, kernel, leaf, signed, unsigned


class Heap(NamedTuple):
    """Counted from 1. ``vertices[0]`` is its size."""

    vertices: UInt32s
    keys: Floats
    places: UInt32s  # By vertex; 0 if it is not in the heap.

    @classmethod
    def of_one(cls, vertex: int, vertices: int) -> Self:
        heap = cls(np.empty(vertices + 1, np.uint32), np.empty(vertices + 1), np.zeros(vertices, np.uint32))
        heap.vertices[:2], heap.keys[1], heap.places[vertex] = (1, vertex), 0, 1
        return heap


@inlined
def size_of(heap: Heap) -> int:
    return signed(heap.vertices[0])


@inlined
def first_of(heap: Heap) -> int:
    return signed(heap.vertices[1])


@inlined
def least_key(heap: Heap) -> float:
    return float(heap.keys[1]) if size_of(heap) else np.inf


@inlined
def put(heap: Heap, vertex: int, key: float) -> None:
    """Add it, or change its key."""
    if not heap.places[vertex]:
        heap.vertices[0] += 1
        heap.places[vertex] = heap.vertices[0]
    _settle(heap, signed(heap.places[vertex]), vertex, key)


@inlined
def pop(heap: Heap) -> int:
    vertex, last = first_of(heap), size_of(heap)
    heap.vertices[0] = last - 1
    if last > 1:
        _settle(heap, 1, signed(heap.vertices[last]), heap.keys[last])
    heap.places[vertex] = 0
    return vertex


@kernel
def emptied(heap: Heap) -> UInt32s:
    """Returns what it held."""
    held, heap.vertices[0] = heap.vertices[1 : size_of(heap) + 1].copy(), 0
    for vertex in held:
        heap.places[vertex] = 0
    return held


@leaf
def _settle(heap: Heap, place: int, vertex: int, key: float) -> None:
    """Put a vertex at a vacant place, or as far above or below it as its key demands."""
    (vertices, keys, places), size = heap, size_of(heap)
    while place > 1 and key < keys[unsigned(place >> 1)]:
        place = _move(heap, place >> 1, place)
    while 2 * place <= size:
        child = 2 * place + (keys[unsigned(min(2 * place + 1, size))] < keys[unsigned(2 * place)])
        if keys[unsigned(child)] >= key:
            break
        place = _move(heap, child, place)
    vertices[place], keys[place], places[vertex] = vertex, key, place


@inlined
def _move(heap: Heap, place: int, vacant: int) -> int:
    vertex = heap.vertices[unsigned(place)]
    heap.vertices[unsigned(vacant)], heap.keys[unsigned(vacant)] = vertex, heap.keys[unsigned(place)]
    heap.places[vertex] = vacant
    return place
