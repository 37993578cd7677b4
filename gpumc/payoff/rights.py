"""The tracing of a right to exercise: the decision, its hedges, and exercise between the steps."""

from __future__ import annotations

from collections.abc import Sequence

from gpumc.graph.functions import clip, floor, maximum, minimum, piecewise, sqrt
from gpumc.graph.mistakes import mistake
from gpumc.graph.node import (
    DATE,
    ONE,
    PATH,
    TRUE,
    ZERO,
    Node,
    Real,
    as_condition,
    as_number,
    leaf,
    make,
)
from gpumc.graph.traversal import differentiate, leaves
from gpumc.models.process import BEFORE, TIME
from gpumc.payoff.script import CONTINUATION, MAY_LOSE, NAMED, Exercise
from gpumc.payoff.tracer import Tracer
from gpumc.terms.stack import is_built_in

MOST_EXTRAS = 8  # spots that enter an exercise rule one by one
# A holder who may exercise only on the steps overshoots the boundary. On average that loses this
# share of what one step of waiting costs there: half the variance of a random walk's overshoot,
# which is a quarter of a step's, times the jump in gamma.
OVERSHOOT = 0.25


def declare_right(
    tracer: Tracer,
    amount: Real,
    regressors: Sequence[Real],
    when: Node | None,
    side: int,
    rights: Real | None,
) -> None:
    """Adds the right to the handler that is being traced. `side` is -1 if the issuer holds it."""
    script, spots, amount = tracer.script, tracer.spots, as_number(amount)
    if script.exercise or tracer.number:
        raise mistake(
            "path.exercise can be called only once, by the product being priced",
            "Merge the calls into one, with gm.where choosing the value. To use a right on "
            "several dates, give rights=.",
        )
    count = None if rights is None else as_number(rights)
    if count is not None and (tracer.continuous or count.varies & (PATH | DATE)):
        raise mistake(
            "several rights need a list of dates, and a number that is fixed",
            "Use a discrete schedule, and give rights a term of the product.",
        )
    may_lose = when is None and side > 0 and count is None and not is_built_in(tracer.product.cls)
    allowed = TRUE if side < 0 and count is None else side * amount > 0
    allowed = allowed if when is None else as_condition(when) & (TRUE if count is None else allowed)
    allowed = allowed | (MAY_LOSE > 0) if may_lose else allowed
    value, paid = tracer.discounted(amount), tracer.current(tracer.cash)
    left = tracer.held if count is None else tracer.state("left", initial=floor(count))
    available = left if count is None else minimum(left, 1)
    taken = make("where", allowed & (side * value > CONTINUATION), available, 0)
    tracer.pay(amount, taken=taken)
    tracer.updates[left] = left - taken
    sizes = [as_number(allowed), as_number(allowed) * value, *_rough_delta(tracer, amount)]
    tracer.gains = _hedges(tracer, taken, left, sizes, len(tracer.factors))
    script.exercise = Exercise(
        len(script.stages),
        as_number(allowed),
        side * value,
        side * paid if count is None else ZERO,
        list(dict.fromkeys([*map(as_number, regressors), *tracer.factors])),
        spots if 1 < len(spots) <= MOST_EXTRAS else [],
        tracer.gains,
        1 if len(spots) == 1 else 3,
        _between_steps(tracer, taken, amount, value),
        may_lose,
        side,
        count,
        left,
    )


def _hedges(tracer: Tracer, taken: Node, left: Node, sizes: list[Node], factors: int) -> list[Node]:
    """The gains of some strategies that end on exercise. Each has mean zero.

    One holds each asset. With a single asset, others hold it, and each factor's Brownian motion,
    in each of the `sizes`. A regression combines those into something close to a delta hedge.
    """
    assets, gains = tracer.martingales(), []
    for number, asset in enumerate(assets):
        stopped = tracer.state("stopped", number)
        tracer.updates[stopped] = stopped + taken * asset
        gains.append(stopped + left * asset)
    if len(tracer.spots) > 1:
        return gains
    draws = tracer.script.step.draws[len(assets) : min(1 + factors, tracer.script.model_draws)]
    for number, traded in enumerate([*assets, *(_brownian(tracer, draw) for draw in draws)]):
        own = sizes[:2] if number else [ONE] * (not assets) + sizes
        for which, size in enumerate(own):
            bank = tracer.state("bank", number, which)
            units = tracer.state("units", number, which, initial=ONE if size is ONE else ZERO)
            wanted = tracer.updates[left] * size
            tracer.updates |= {bank: bank + (units - wanted) * traded, units: wanted}
            gains.append(bank + units * traded)
    return gains


def _rough_delta(tracer: Tracer, amount: Node) -> list[Node]:
    """For an amount that is a call or a put, a cubic that is close to Black and Scholes's delta."""
    script, spot = tracer.script, tracer.spots[0]
    if amount.op != "max" or amount.args[1] is not ZERO or len(tracer.spots) > 1:
        return []
    (slope,) = differentiate(amount.args[:1], {spot: ONE})
    if slope.varies & PATH:
        return []
    left = sqrt(maximum(script.product.expiry - TIME, 0))
    spread = abs(slope * script.process.spots(script.start)[0]) * script.process.vols()[0] * left
    x = clip(amount.args[0] * (1 / maximum(2.1 * spread, 1e-12)), -1, 1)
    return [2 + x * (3 - x * x)]


def _brownian(tracer: Tracer, draw: Node) -> Node:
    walk = leaf("state", ("brownian", draw.key))
    tracer.script.walks[walk] = walk + sqrt(TIME - BEFORE) * draw
    return walk


def _between_steps(tracer: Tracer, taken: Node, amount: Node, value: Node) -> Node:
    """What continuous exercise adds, to first order in the step.

    The cost of waiting is read from the step after the exercise. That holds only for an amount that
    depends on the spots alone, and not across a named date, on which a dividend may fall.
    """
    own = any(state.key[0] == tracer.number for state in leaves([amount], "state"))
    if not tracer.continuous or own or amount.varies & DATE:
        return ZERO
    added, step, last = (tracer.state("correction", part) for part in range(3))
    share = minimum(step * piecewise(NAMED > 0, 0, OVERSHOOT / (TIME - BEFORE)), 2 * OVERSHOOT)
    tracer.updates |= {added: added + share * (last - value), last: value}
    tracer.updates[step] = taken * (TIME - BEFORE)
    return added
