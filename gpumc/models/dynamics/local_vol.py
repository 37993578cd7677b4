"""A volatility that depends on the time and the spot, given on a grid."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar

import numpy as np

from gpumc.arrays import Floats
from gpumc.graph.functions import log, sqrt
from gpumc.graph.node import Node, Real
from gpumc.market.curve import VOL
from gpumc.market.surfaces.derived import VOLS, Derived, grain_of
from gpumc.market.surfaces.quotes import Values
from gpumc.models.equity import AssetStep, EquityModel, Move
from gpumc.models.fitted import MAKERS, Fitted, interpolated, table
from gpumc.models.model import grid_faults
from gpumc.models.process import TODAY
from gpumc.terms.assets import EachAsset
from gpumc.terms.kinds import YEARS, Number
from gpumc.terms.series import Table
from gpumc.terms.stack import Faults, rule

CELLS = 2048  # even in the log spot, so that a kernel needs no search


class LocalVol(Fitted, EquityModel):
    """dS = (rate - dividend_yield) S dt + vol(t, S) S dW, by Euler's scheme on the log spot.

    For several assets, each of the three may be a list with an entry for each. It also takes the
    fields of `EquityModel`. To start from implied vols, use `Dupire`.

    Args:
        times, spots: The axes of the grid.
        vols: A row for each of `times`, with a column for each of `spots`. The vol is linear
            between them and flat beyond them.

    >>> model = gm.LocalVol(spot=100, times=[1], spots=[80, 120], vols=[[0.3, 0.15]])
    """

    times: Annotated[Any, EachAsset(Table(YEARS, axes=1), 1)]
    spots: Annotated[Any, EachAsset(Table(Number(0), axes=1), 1)]
    vols: Annotated[Any, EachAsset(Table(VOL, axes=2), 2)]
    vega_field: ClassVar[str] = "vols"
    inputs = "spots", "vols"

    @rule
    def _grid_fits_its_axes(self) -> Faults:
        return grid_faults(self, "times", "spots", "vols")

    def advance(self: Any, step: AssetStep) -> Move:
        step.refine(256, 128)
        step.stop_at(self.times)
        return step.lognormal(_vol(self, step.start + 0.5 * step.dt, step.log_spot) * sqrt(step.dt))

    def typical_vol(self: Any) -> Real:
        return _vol(self, TODAY, log(self.spot))


def _vol(model: Any, time: Real, log_spot: Node) -> Node:
    (earlier, later, late), axis = model.times.bracket(time), table(model, "axis")
    place = (log_spot - axis.unshifted(0)) * axis.unshifted(1)
    found: Node = interpolated(
        model, [(earlier * CELLS, 1 - late), (later * CELLS, late)], place, CELLS
    )
    shift: Node = model.vols.shift
    return found + shift


class _Resampled(Derived):
    """The grid on even cells. They are far finer than a step's spread, so nothing is lost."""

    def __init__(self, values: Values) -> None:
        super().__init__(values)
        spots = values["spots"]
        low = spots[0] or (1e-3 * spots[1] if len(spots) > 1 else 1)
        logs = np.linspace(np.log(low), np.log(max(spots[-1], 1.01 * low)), CELLS)
        self._places = np.interp(np.exp(logs), spots, np.arange(len(spots)))
        self.grain = grain_of(spots)
        self.tables = {
            VOLS: self.moved(values),
            "axis": np.array([logs[0], 1 / (logs[1] - logs[0])]),
        }

    def moved(self, values: Values, near: bool = True) -> Floats:
        knots = np.arange(len(values["spots"]))
        return np.concatenate([np.interp(self._places, knots, row) for row in values["vols"]])

    def pulled_back(self, fields: Sequence[str], adjoints: Floats) -> list[Floats]:
        from scipy.sparse import csr_array

        low, count = self._places.astype(int), len(self.values["spots"])
        knots, cells = np.append(low, np.minimum(low + 1, count - 1)), np.tile(np.arange(CELLS), 2)
        hats = csr_array(
            (np.append(1 - self._places % 1, self._places % 1), (knots, cells)), (count, CELLS)
        )
        rows = adjoints.reshape(-1, CELLS, samples := adjoints.shape[2]).swapaxes(0, 1)
        found = (hats @ rows.reshape(CELLS, -1)).reshape(count, -1, samples).swapaxes(0, 1)
        return [found.reshape(len(adjoints), -1, samples) for _ in fields]


MAKERS[LocalVol] = lambda values, _: _Resampled(values)
