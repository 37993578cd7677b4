"""Control variates: which to trace, and which of them a sample can be trusted to fit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpumc.backends.launch import Floats
from gpumc.errors import InputError
from gpumc.estimators.design import Design
from gpumc.estimators.methods import OFFERED, Controls, Methods
from gpumc.estimators.moments import Combined, Moments, is_lumpy, solve_normal
from gpumc.products.instruments import DeltaHedge
from gpumc.products.product import Product
from gpumc.products.script import Script

UNITS_EACH = 128  # that a control needs before fitting it is safe
IMPLAUSIBLE = 5.0  # standard errors from zero, of a control's mean
MOST_AUTOMATIC = 16  # controls of one name
ROUNDING = {"float64": 1e-13, "float32": 1e-5}


def control_legs(
    controls: Controls | None, product: Product, spot: float
) -> list[tuple[Product, float]]:
    """The products to walk beside the trade, with their known prices."""
    legs = []
    for entry in (controls.use or ()) if controls else ():
        if controls and entry == "delta_hedge":
            strike = getattr(product, "strike", None)
            level = strike if isinstance(strike, float) and strike > 0 else spot
            entry = (
                DeltaHedge(expiry=product.expiry, strike=level, rebalancing=controls.rebalancing),
                0.0,
            )
        if not isinstance(entry, str):
            if entry[0].expiry > product.expiry:
                raise InputError(
                    f"a control's expiry must not be after the product's ({product.expiry:g}), "
                    f"got {entry[0].expiry:g}"
                )
            legs.append(entry)
    return legs


def offered_controls(methods: Methods, script: Script, gaussian: bool) -> tuple[str, ...]:
    """Only the underlying keeps its mean when the draws are not independent normals."""
    offered = [
        name for name in OFFERED if name in script.controls and (gaussian or name == "underlying")
    ]
    if methods.control is None or methods.auto:
        return tuple(
            n for n in offered if methods.auto and len(script.controls[n]) <= MOST_AUTOMATIC
        )
    named = [entry for entry in methods.control.use or () if entry in OFFERED]
    for name in named:
        if name not in offered:
            raise InputError(
                f"the control {name!r} is not offered with an exact mean by this product under "
                f"this model, which offers {offered or 'none'}; give a pair (product, its price)"
            )
    return tuple(offered if methods.control.use is None else dict.fromkeys(named))


class Fit(NamedTuple):
    """The reported outputs are `weights` @ the outputs in `columns`."""

    weights: Floats
    columns: list[int]
    in_sample: bool = True

    @classmethod
    def none(cls, design: Design) -> Fit:
        return cls(np.eye(design.reported), list(range(design.reported)))

    @property
    def controls(self) -> int:
        return len(self.columns) - len(self.weights)

    def applied(self, moments: Moments) -> Combined:
        return moments.combined(self.weights, self.columns, self.controls * self.in_sample)


def fitted(moments: Moments, design: Design, precision: str) -> tuple[Fit, Combined]:
    """The most controls whose error bar holds: all, the underlying alone, or none.

    When controls explain all but a few rare paths, the sample has not seen the error that is left.
    """
    reported, variances = list(range(design.reported)), moments.covariance.diagonal().tolist()
    means, noise, finite = moments.mean.tolist(), ROUNDING[precision], moments.finite
    sound = [
        k
        for k in range(design.first_control, len(means))
        if finite[k]
        and variances[k] > (noise * means[k]) ** 2
        and means[k] ** 2 * moments.count < IMPLAUSIBLE**2 * variances[k]
    ]
    underlying = [k for k in sound if design.controls[k - design.first_control] == "underlying"]
    floor = 1e-12 * variances[0] + noise**2 * (variances[0] + means[0] ** 2)
    for subset in (sound, underlying if underlying != sound else []):
        if subset and moments.count >= UNITS_EACH * (1 + len(subset)) and variances[0] > floor:
            rows = moments.covariance.take(subset, 0)
            slopes = solve_normal(rows.take(subset, 1), rows[:, : len(reported)])
            fit = Fit(np.concatenate([np.eye(len(reported)), -slopes.T], 1), reported + subset)
            combined = fit.applied(moments)
            if combined.variances[0] > floor and not is_lumpy(combined.influences[0]):
                return fit, combined
    fit = Fit.none(design)
    return fit, fit.applied(moments)
