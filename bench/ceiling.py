"""The rate of Philox bits alone, which no path can beat."""

import ctypes
import functools
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from gpumc.backends.interpreted.philox import round_keys
from gpumc.codegen.compiler import find_compiler
from gpumc.codegen.render import standalone
from gpumc.engine.runners import usable_cores

SOURCE = """
#include "philox.h"
extern "C" u64 spin(const Stream* stream, u64 words) {
    Word index, mixed = {};
    for (int i = 0; i < BYTES / 8; ++i) index[i] = i;
    for (u64 done = 0; done < words; done += 2 * BYTES) {
        Word counters[4][4];
        UNROLL for (int i = 0; i < 4; ++i)
            UNROLL for (int j = 0; j < 4; ++j) counters[i][j] = j ? mixed : index += BYTES / 8;
        philox(counters, *stream);
        UNROLL for (int i = 0; i < 4; ++i) mixed ^= counters[i][0] ^ counters[i][2];
    }
    return mixed[0];
}
"""


@functools.cache
def _spin() -> Any:
    spin = find_compiler().load(standalone(SOURCE, "float64", cuda=False)).spin
    spin.argtypes = ctypes.c_char_p, ctypes.c_uint64
    return spin


def philox_words(words: int) -> None:
    stream, cores, spin = (
        np.array([*round_keys(0), 0, 0], np.uint32).tobytes(),
        usable_cores(),
        _spin(),
    )
    with ThreadPoolExecutor(cores) as pool:
        list(pool.map(lambda _: spin(stream, words // cores), range(cores)))
