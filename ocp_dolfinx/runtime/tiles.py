"""Cuts work on arrays into tiles, each of which touches little memory in all of them."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np

# Touching one byte of a mapped file can bring this many into the process.
LARGEST_PAGE = 2**21

type Tile = tuple[slice, ...]


def footprint(shape: Sequence[int], strides: Sequence[int], itemsize: int) -> int:
    """The bytes that reading all of such an array may bring in, but for the pages at its ends."""
    if 0 in shape:
        return 0
    span, pieces = itemsize, 1
    for stride, count in sorted(zip(map(abs, strides), shape, strict=True)):
        if pieces == 1 and stride <= span + LARGEST_PAGE:
            span += stride * (count - 1)
        else:
            pieces *= count
    return pieces * span + (pieces - 1) * LARGEST_PAGE


def tiles(shape: Sequence[int], arrays: Sequence[np.ndarray], size: int) -> Iterator[Tile]:
    """Slices that cover `shape`, in C order, and of which each array has at most `size` bytes.

    The arrays have that shape, if need be by broadcasting.
    """
    block = [max(count, 1) for count in shape]
    for array in arrays:
        while footprint(block, array.strides, array.itemsize) > size:
            axes = (axis for axis, count in enumerate(block) if count > 1)
            outermost = max(axes, key=lambda axis: abs(array.strides[axis]))
            block[outermost] = (block[outermost] + 1) // 2
    cuts = [
        [slice(start, start + step) for start in range(0, max(count, 1), step)]
        for count, step in zip(shape, block, strict=True)
    ]
    return product(*cuts)
