"""A volatility that depends on the time and the spot."""

from typing import Annotated, Any

from gpumc.graph.functions import sqrt
from gpumc.graph.node import Node, Real
from gpumc.market.curve import VOL
from gpumc.models.model import Model
from gpumc.models.process import TODAY, Move, Process, Resolution, Step, Stops, process_of
from gpumc.terms.kinds import YEARS, Number
from gpumc.terms.series import Table, disorder, unsorted
from gpumc.terms.stack import Faults, rule


class LocalVol(Model):
    """dS = (rate - dividend_yield) S dt + vol(t, S) S dW, by Euler's scheme on the log spot.

    `vols` has a row for each of `times` and a column for each of `spots`. The vol is linear between
    them and flat beyond them.
    """

    times: Annotated[Any, Table(YEARS, axes=1)]
    spots: Annotated[Any, Table(Number(0), axes=1)]
    vols: Annotated[Any, Table(VOL, axes=2)]

    @rule
    def _grid_fits_its_axes(self) -> Faults:
        times, spots, shapes = self.times.values, self.spots.values, self.vols.shapes
        yield unsorted(times), lambda row: disorder("times", times.row(row))
        yield unsorted(spots), lambda row: disorder("spots", spots.row(row))
        rows, width = shapes.flat().reshape(-1, 2).T
        yield (
            (rows != times.sizes) | (width != spots.sizes),
            lambda row: (
                f"vols must have {times.sizes[row]} rows (times) of {spots.sizes[row]} (spots), "
                f"got {rows[row]} rows of {width[row]}"
            ),
        )


@process_of.register(LocalVol)
class LocalVolProcess(Process):
    vega = "vols", 1

    def resolution(self) -> Resolution:
        return Resolution(256, 128)

    def stops(self, continuous: bool) -> list[Stops]:
        return [*super().stops(continuous), Stops(self.model.times)]

    def _vol(self, time: Real, spot: Real) -> Node:
        earlier, later, late = self.model.times.bracket(time)
        below, above, high = self.model.spots.bracket(spot)
        width = self.model.spots.size
        low_vol, high_vol = (
            (1 - late) * self.model.vols.at(earlier * width + k)
            + late * self.model.vols.at(later * width + k)
            for k in (below, above)
        )
        vol: Node = low_vol + high * (high_vol - low_vol)
        return vol

    def advance(self, state: list[Node], step: Step) -> Move:
        scale = self._vol(step.start + 0.5 * step.dt, self.spots(state)[0]) * sqrt(step.dt)
        drift = self.carry(step.start, step.end) - 0.5 * scale * scale
        return Move(step.gaussian(state, [drift], [scale]), [scale * scale])

    def vols(self) -> list[Node]:
        return [self._vol(TODAY, self.model.spot)]
