"""The descent of a radix tree in its CUDA form: a thread for each key, and one 8-byte load for each level."""

from ..jit import signed
from ..keys.table import ABSENT
from ..keys.tree import LEFT, Descent
from .runtime import cuda, gpu_kernel


@gpu_kernel
def find_keys(descent: Descent, _groups: int) -> None:
    nodes, numbers, offsets, data, compares, keys, found, _ = descent
    index = signed(cuda.grid(1))
    while index < len(keys.offsets) - 1:
        start, end = keys.offsets[index], keys.offsets[index + 1]
        node, place, leaves = 0, 0, len(numbers)
        while leaves > 1:
            bit, left = nodes[node] >> 32, nodes[node] & LEFT
            if signed(keys.data[min(start + (bit >> 3), end)]) >> (bit & 7) & 1:
                node, place, leaves = node + left, place + left, leaves - left
            else:
                node, leaves = node + 1, left
        differing = 0
        if compares:
            at = signed(offsets[place])
            differing = signed(offsets[place + 1]) - at - (end - start)
            for step in range(0 if differing else end - start):  # With no early exit, the loads overlap.
                differing |= signed(data[at + step] ^ keys.data[start + step])
        found[index] = ABSENT if differing else numbers[place]
        index += cuda.gridsize(1)
