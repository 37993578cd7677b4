"""A volatility that depends on the time and the spot."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np

from gpumc.errors import InputError
from gpumc.graph.functions import sqrt
from gpumc.graph.node import Node, Real
from gpumc.models.curve import VOL
from gpumc.models.model import TODAY, Model, Move, Resolution, Step
from gpumc.terms.kinds import YEARS, Number, Table, increasing


class LocalVol(Model):
    """dS = (rate - dividend_yield) S dt + vol(t, S) S dW, by Euler's scheme on the log spot.

    `vols` has a row for each of `times` and a column for each of `spots`. The vol is linear between
    them and flat beyond them.
    """

    times: Annotated[Any, Table(YEARS, axes=1)]
    spots: Annotated[Any, Table(Number(0), axes=1)]
    vols: Annotated[Any, Table(VOL, axes=2)]

    def check(self) -> None:
        super().check()
        increasing("times", self.times)
        increasing("spots", self.spots)
        if self.vols.shape != (len(self.times), len(self.spots)):
            raise InputError(
                f"vols must have {len(self.times)} rows (times) of {len(self.spots)} (spots), "
                "got {} rows of {}".format(*np.shape(self.vols))
            )

    def _resolution(self) -> Resolution:
        return Resolution(256, 128)

    def _dates(self, continuous: bool) -> Sequence[float]:
        return [*super()._dates(continuous), *self.times.tolist()]

    def _vol(self, time: Real, spot: Real) -> Node:
        earlier, later, late = self.times.bracket(time)
        below, above, high = self.spots.bracket(spot)
        width = self.spots.size
        low_vol, high_vol = (
            (1 - late) * self.vols.at(earlier * width + k) + late * self.vols.at(later * width + k)
            for k in (below, above)
        )
        vol: Node = low_vol + high * (high_vol - low_vol)
        return vol

    def _advance(self, state: list[Node], step: Step) -> Move:
        scale = self._vol(step.start + 0.5 * step.dt, self._spots(state)[0]) * sqrt(step.dt)
        drift = self._carry(step.start, step.end) - 0.5 * scale * scale
        return Move(step.gaussian(state, [drift], [scale]), [scale * scale])

    def _vols(self) -> list[Node]:
        return [self._vol(TODAY, self.spot)]

    def _vega(self) -> tuple[str, int]:
        return "vols", 1
