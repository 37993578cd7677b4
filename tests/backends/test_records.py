import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpumc.backends.records import block_records, merged, merged_runs
from gpumc.statistics.moments import Moments


def pairwise(records):
    half = 1 << ((len(records) - 1).bit_length() - 1) if len(records) > 1 else 0
    return merged(pairwise(records[:half]), pairwise(records[half:]), 2) if half else records


@given(st.integers(2, 70_000), st.integers(0, 6))
def test_any_split_gives_the_one_pairwise_sum(paths, power):
    values = 1e6 + np.random.default_rng(paths).standard_normal((2, paths))
    (records,) = block_records(np, values[None])
    pieces = np.diff([*range(0, len(records), 2**power), len(records)])
    total = merged_runs(merged_runs(records, pieces, 2), np.array([len(pieces)]), 2)
    assert total.tolist() == pairwise(records).tolist()

    moments = Moments(total, 2, False)
    assert moments.mean[0] == pytest.approx(values.mean(axis=1), rel=1e-14)
    assert moments.table[0, :, :2] == pytest.approx(np.cov(values), abs=1e-9)
    assert (moments.high[0], moments.low[0]) == (values[0].max(), values[0].min())
    shares = [(values[0, r::32] - values[0].mean()).sum() / paths for r in range(32)]
    assert moments.table[0, 0, -32:] == pytest.approx(shares, abs=1e-9)
