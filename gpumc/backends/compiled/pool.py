"""Keeps one large block of the host's memory for the next run.

The system clears every page that it hands out, which takes longer than a kernel needs to fill it.
"""

import collections
import ctypes
import weakref
from typing import Any

import numpy as np

from gpumc.arrays import Array

LEAST_BYTES, MOST_BYTES = 2**24, 2**27

_spare = collections.deque[Array](maxlen=1)


def raw_bytes(size: int) -> Any:
    """A buffer that is not cleared. A large one is kept once no array refers to it."""
    if not LEAST_BYTES <= size <= MOST_BYTES:
        return np.empty(size, np.uint8)
    try:
        block = _spare.pop()
    except IndexError:
        block = None
    if block is None or block.size < size:
        del block  # first, so that the two are never held together
        block = np.empty(size, np.uint8)
    lent = (ctypes.c_char * block.size).from_buffer(block)
    weakref.finalize(lent, _spare.append, block).atexit = False
    return lent
