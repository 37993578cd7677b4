import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from gpumc.engine.tally import Tally, spine, subtrees


def pairwise(values):
    half = 1 << ((len(values) - 1).bit_length() - 1) if len(values) > 1 else 0
    return pairwise(values[:half]) + pairwise(values[half:]) if half else values[0]


@given(st.integers(1, 70_000), st.integers(1, 40), st.integers(0, 60))
def test_any_split_gives_the_one_pairwise_sum(paths, most, pause):
    blocks = -(-paths // 1024)
    records, tally = np.random.default_rng(paths).standard_normal((1, blocks, 3)), Tally()
    middle = min(1024 * pause, paths)
    for start, stop in [*subtrees(0, middle, most), *subtrees(middle, paths, most)]:
        tally.add(start, stop, spine(np, records[:, start // 1024 : -(-stop // 1024)])[0])
    assert tally.total().tolist() == [pairwise(records[0, :, 0]), *records[0, :, 1:].max(axis=0)]
