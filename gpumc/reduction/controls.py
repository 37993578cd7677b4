"""Control variates: which to trace, and which of them a sample can be trusted to fit."""

from __future__ import annotations

import datetime
from typing import Any, NamedTuple

import numpy as np

from gpumc.arrays import Floats, Indices, Mask, some
from gpumc.backends.launch import TILE
from gpumc.errors import InputError, refuse_rows
from gpumc.payoff.instruments import DeltaHedge
from gpumc.payoff.script import Script
from gpumc.reduction.methods import OFFERED, Controls, Methods
from gpumc.statistics.moments import Moments, is_lumpy
from gpumc.statistics.tails import follows_a_heavy_tail
from gpumc.terms.columns import Schedules
from gpumc.terms.stack import Stack, stack_of

UNITS_EACH = 128  # that a control needs before fitting it is safe
IMPLAUSIBLE = 5.0  # standard errors from zero, of a control's mean
MOST_AUTOMATIC = 16  # controls of one name
ROUNDING = {"float64": 1e-13, "float32": 1e-5}


def control_products(
    controls: Controls | None, product: Stack, model: Stack, today: datetime.date | None
) -> list[tuple[Stack, float]]:
    """The products to walk beside the trades, with their known prices."""
    found, expiry, same = [], product.columns["expiry"], np.zeros(product.size, int)
    for entry in (controls.use or ()) if controls else ():
        if controls and entry == "delta_hedge":
            spot, strike = model.columns["spot"], product.columns.get("strike")
            level = spot[0] if type(spot) is tuple else spot
            level = np.where(strike > 0, strike, level) if type(strike) is np.ndarray else level
            dates = Schedules.counted(same + controls.rebalancing)
            terms = stack_of(DeltaHedge(expiry=0, strike=1, rebalancing=1)).take(same).columns
            terms = {**terms, "expiry": expiry, "strike": level, "rebalancing": dates}
            found.append((Stack(DeltaHedge, product.size, terms), 0.0))
        elif not isinstance(entry, str):
            control = stack_of(entry[0], today)
            _refuse_later(control.columns["expiry"][0], expiry)
            found.append((control.take(same), entry[1]))
    return found


def _refuse_later(control: float, expiry: Floats) -> None:
    refuse_rows(
        control > expiry,
        lambda row: (
            f"a control's expiry must not be after the product's ({expiry[row]:g}), got {control:g}"
        ),
    )


def offered_controls(methods: Methods, script: Script, gaussian: bool) -> tuple[str, ...]:
    """Only the underlying keeps its mean when the draws are not independent normals."""
    offered = [
        name for name in OFFERED if name in script.controls and (gaussian or name == "underlying")
    ]
    if methods.control is None or methods.auto:
        return tuple(
            [n for n in offered if methods.auto and len(script.controls[n]) <= MOST_AUTOMATIC]
        )
    named = [entry for entry in methods.control.use or () if entry in OFFERED]
    for name in named:
        if name not in offered:
            raise InputError(
                f"the control {name!r} is not offered with an exact mean by this product under "
                f"this model, which offers {offered or 'none'}; give a pair (product, its price)"
            )
    return tuple(name for name in offered if methods.control.use is None or name in named)


class ControlOutputs(NamedTuple):
    """Where a kernel has its controls."""

    baselines: range  # for the Greeks alone
    underlying: range
    others: range
    forwards: range  # those of the underlying that are a spot over its forward, less one


class Fit(NamedTuple):
    """A table of `Moments` after the controls; how many the price has; and whether they were
    fitted on this sample."""

    table: Floats
    controls: Indices
    in_sample: bool = True
    heavy: Mask | bool = False  # whether the payoff follows a tail that the sample has missed


def _sound(moments: Moments, noise: float) -> Mask:
    """The outputs that vary, and whose sample mean is as near to zero as a control's should be."""
    limit = np.minimum(IMPLAUSIBLE**2 / moments.count, noise**-2)[:, None] * moments.variances
    sound: Mask = moments.mean * moments.mean < limit
    return sound


def fitted(moments: Moments, outputs: ControlOutputs, precision: str, allowed: Any = True) -> Fit:
    """The most controls whose error bar holds: all, the underlying alone, or none.

    When controls explain all but a few rare paths, the sample has not seen the error that is left.
    But where it has missed a spot's tail, the underlying puts back most of what is missing.
    """
    table = best = moments.table
    controls = used = np.zeros(len(table), int)
    if not (outputs.underlying or outputs.others):
        return Fit(best, controls)
    noise, variance, mean = ROUNDING[precision], moments.variances[:, 0], moments.mean[:, 0]
    floor = (1e-12 + noise**2) * variance + noise**2 * (mean * mean)
    sound, heavy = _sound(moments, noise), follows_a_heavy_tail(moments, outputs.forwards) & allowed
    sound[:, outputs.forwards.start : outputs.forwards.stop] |= heavy[:, None]
    if allowed is not True:
        sound &= allowed[:, None]
    for group in filter(None, (outputs.underlying, outputs.others)):
        for control in group:
            table = moments.controlled(table, control, sound[:, control])
            used = used + sound[:, control]
        safe = (moments.count >= UNITS_EACH * (1 + used)) & (table[:, 0, 0] > floor)
        safe &= ~is_lumpy(table[:, 0, -TILE:])
        safe |= heavy & (group is outputs.underlying)
        best, controls = np.where(safe[:, None, None], table, best), np.where(safe, used, controls)
    return Fit(best, controls, heavy=heavy)


def with_baselines(
    fit: Fit, moments: Moments, outputs: ControlOutputs, allowed: Mask, kept: list[int]
) -> Fit:
    """The Greeks get their baselines as more controls. The rows `kept` are left as they were."""
    sound = _sound(moments, 1e-100)[:, outputs.baselines]
    enough = moments.count >= UNITS_EACH * (1 + fit.controls + sound.sum(axis=1))
    if not some(allowed := allowed & enough):
        return fit
    table = fit.table
    for control, used in zip(outputs.baselines, sound.T, strict=True):
        table = moments.controlled(table, control, used & allowed)
    table[:, kept] = fit.table[:, kept]
    return fit._replace(table=table)
