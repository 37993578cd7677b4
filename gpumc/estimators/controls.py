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
    """The reported outputs are `weights` @ the outputs in `columns`, of which some are
    `controls`."""

    weights: Floats
    columns: list[int]
    controls: int
    in_sample: bool = True

    @classmethod
    def on(cls, moments: Moments, design: Design, controls: list[int]) -> Fit:
        weights, reported = np.eye(design.reported), list(range(design.reported))
        if controls:
            rows = moments.covariance.take(controls, 0)
            slopes = solve_normal(rows.take(controls, 1), rows[:, : design.reported])
            weights = np.concatenate([weights, -slopes.T], 1)
        return cls(weights, reported + controls, len(controls))

    def applied(self, moments: Moments) -> Combined:
        return moments.combined(self.weights, self.columns, self.controls * self.in_sample)


def _sound(moments: Moments, outputs: range, noise: float) -> list[int]:
    """Those that vary, and whose sample mean is as near to zero as their true one should make
    it."""
    variances, means = moments.covariance.diagonal().tolist(), moments.mean.tolist()
    return [
        k
        for k in outputs
        if moments.finite[k]
        and variances[k] > (noise * means[k]) ** 2
        and means[k] * means[k] * moments.count < IMPLAUSIBLE**2 * variances[k]
    ]


def fitted(moments: Moments, design: Design, precision: str) -> tuple[Fit, Combined]:
    """The most controls whose error bar holds: all, the underlying alone, or none.

    When controls explain all but a few rare paths, the sample has not seen the error that is left.
    """
    variance, mean, noise = (
        float(moments.covariance[0, 0]),
        float(moments.mean[0]),
        ROUNDING[precision],
    )
    sound = _sound(moments, range(design.first_control, len(moments.mean)), noise)
    underlying = [k for k in sound if design.controls[k - design.first_control] == "underlying"]
    floor = 1e-12 * variance + noise**2 * (variance + mean * mean)
    for subset in (sound, underlying if underlying != sound else []):
        if subset and moments.count >= UNITS_EACH * (1 + len(subset)) and variance > floor:
            combined = (fit := Fit.on(moments, design, subset)).applied(moments)
            if combined.variances[0] > floor and not is_lumpy(combined.influences[0]):
                return fit, combined
    return (fit := Fit.on(moments, design, [])), fit.applied(moments)


def with_baselines(fit: Fit, moments: Moments, design: Design) -> Fit:
    """The Greeks get their baselines as more controls. The price is left as it was."""
    baselines = _sound(moments, design.baselines, 0)
    if moments.count < UNITS_EACH * (1 + fit.controls + len(baselines)):
        return fit
    wider = Fit.on(moments, design, fit.columns[design.reported :] + baselines)
    wider.weights[0] = np.append(fit.weights[0], np.zeros(len(baselines)))
    return fit._replace(weights=wider.weights, columns=wider.columns)
