"""Path constructions: rotations of a path's normals that give the first ones the most weight."""

import heapq
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from gpumc.backends.launch import Floats, Indices

ConstructionName: TypeAlias = Literal["spectral", "bridge", "incremental"]
SPECTRAL_STEPS = 64  # a dense rotation costs their square, so a bridge fills in the rest


class Construction(NamedTuple):
    """It turns normals into a Brownian path's increments, each scaled to unit variance.

    Normal k starts at step `order[k]`. The first few are then mixed by `dense`. Last, each split
    cuts the increment at its first step in two, with the normal at its second.
    """

    order: Indices
    dense: Floats
    pairs: Indices
    angles: Floats

    def matrix(self) -> Floats:
        """[step, normal], which is orthogonal."""
        rotation, leading = np.eye(len(self.order)), len(self.dense)
        rotation[:leading, :leading] = self.dense
        rotation = rotation[np.argsort(self.order)]
        for pair, (cosine, sine) in zip(self.pairs, self.angles, strict=True):
            rotation[pair] = np.array([[cosine, sine], [sine, -cosine]]) @ rotation[pair]
        return rotation


def construction(name: str, gaps: Floats) -> Construction:
    """`gaps` are the lengths of the steps."""
    times = np.concatenate([[0], np.cumsum(gaps, dtype=float)])
    splits = np.array(bisections(times) if name != "incremental" else [], np.int32).reshape(-1, 3)
    order = np.arange(len(gaps)) if not len(splits) else np.concatenate([[0], splits[:, 1]])
    leading = min(len(gaps), SPECTRAL_STEPS) if name == "spectral" and len(splits) else 0
    splits = splits[max(leading - 1, 0) :]
    lengths = np.diff(times[splits], axis=1)
    angles = np.sqrt(lengths / lengths.sum(axis=1, keepdims=True))
    return Construction(order, _components(times, order[:leading]), splits[:, :2].copy(), angles)


def bisections(times: Floats) -> list[tuple[int, int, int]]:
    """(start, middle, end) of each cut, the longest span first."""
    cuts, spans = [], [(0.0, 0, len(times) - 1)]
    while spans:
        _, start, end = heapq.heappop(spans)
        if end - start > 1:
            distances = abs(times[start + 1 : end] - (times[start] + times[end]) / 2)
            middle = start + 1 + int(distances.argmin())
            cuts.append((start, middle, end))
            for a, b in ((start, middle), (middle, end)):
                heapq.heappush(spans, (float(np.float32(times[a] - times[b])), a, b))
    return cuts


def _components(times: Floats, starts: Indices) -> Floats:
    """The principal components of the paths that are linear between the given steps."""
    if not len(starts):
        return np.zeros((0, 0))
    bounds = np.append(np.sort(starts), len(times) - 1)
    lengths = times[bounds[bounds.searchsorted(starts) + 1]] - times[starts]
    shapes = np.clip((times[1:, None] - times[starts]) / lengths, 0, 1) * np.sqrt(lengths)
    vectors = np.linalg.eigh(np.einsum("ti,tj->ij", shapes, shapes))[1][:, ::-1]
    oriented: Floats = vectors * np.where(vectors[0] < 0, -1, 1)
    return oriented
