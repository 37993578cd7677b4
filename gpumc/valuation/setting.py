"""The first stage: some trades become a batch with its kernel, ready to be valued."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpumc.adjoint.buckets import SAMPLES
from gpumc.adjoint.entries import count_entries, shapes_of
from gpumc.adjoint.fields import Request, adjoint_request
from gpumc.arrays import Floats, Indices, Mask, Ragged, filled, leaders, some, split_by
from gpumc.backends.launch import TILE, Launch, Stream
from gpumc.backends.records import record_size
from gpumc.engine import particles  # noqa: F401  (it enters itself as the fits' simulator)
from gpumc.engine.batch import Batch, Steps
from gpumc.engine.binding import bind
from gpumc.engine.composition import SCALES
from gpumc.engine.deriving import fits_of
from gpumc.engine.runners import Runner
from gpumc.engine.seasoning import prepare
from gpumc.errors import InputError, RowsRefusedError, refuse_rows
from gpumc.greeks.methods import request_for
from gpumc.market.history import History
from gpumc.market.surfaces.derived import VOLS
from gpumc.models.fitted import Fitted
from gpumc.reduction.controls import control_products, offered_controls
from gpumc.reduction.importance import as_terms
from gpumc.reduction.matching import check_matching
from gpumc.samplers.nets import SOBOL
from gpumc.samplers.source import Source
from gpumc.sampling.copulas import Joined
from gpumc.terms.stack import Stack, UnlikeRowsError
from gpumc.valuation.kernel import Features, Kernel, kernel_for
from gpumc.valuation.levels import level_weights
from gpumc.valuation.options import TOLERANCE_CAP, Options, Targets
from gpumc.valuation.rules import with_all_rules

T = TypeVar("T")
MOST_DRIFTS = 16  # draws a step, for which `auto` considers a drift
MOST_CELLS = 2**25  # numbers that the host holds for one batch


class Plan(NamedTuple):
    """How each trade is run. The `weights` of controls come from a pilot, if they are given, and
    the `units` (paths or pairs) from an earlier run."""

    sobol: Mask  # in place of the caller's sampler
    mirrored: Mask
    drifts: Floats | None = None  # [trade, draw]
    weights: Floats | None = None  # [trade, reported output, control]
    units: Indices | None = None

    @property
    def drifted(self) -> Mask:
        if self.drifts is None:
            return np.zeros(len(self.sobol), bool)
        return np.count_nonzero(self.drifts, axis=1) > 0  # type: ignore[no-any-return]

    def take(self, trades: Indices) -> Plan:
        return Plan._make(None if part is None else part[trades] for part in self)


class Trades(NamedTuple):
    """What is to be valued. With a `plan`, it is on the draws and by the methods of that plan."""

    product: Stack
    model: Stack
    targets: Targets
    plan: Plan | None = None
    splits: Indices | None = None  # of each step, in a run to a tolerance; by default two
    history: History | None = None

    def take(self, rows: Indices) -> Trades:
        return Trades._make(None if part is None else part.take(rows) for part in self)


def in_batches(
    function: Callable[[Trades], T], trades: Trades
) -> Iterator[tuple[Indices, T | str]]:
    """Applies a function to as many of the trades at once as it takes. It yields their rows, each
    time with the function's result or else with why they are refused."""
    size = trades.model.size
    pending: list[Indices] = [np.arange(size)]
    while pending:
        rows = pending.pop()
        try:
            found = function(trades if len(rows) == size else trades.take(rows))
        except UnlikeRowsError as unlike:
            pending += [rows[part] for part in reversed(split_by(unlike.labels))]
        except RowsRefusedError as refusal:
            yield from ((rows[i : i + 1], message) for i, message in refusal.messages.items())
            pending += [rest] if len(rest := np.delete(rows, list(refusal.messages))) else []
        except InputError as error:
            yield rows, str(error)
        else:
            yield rows, found


class Valuation(NamedTuple):
    """A batch with its kernel, what is asked of it, and where it runs."""

    batch: Batch
    kernel: Kernel
    options: Options
    targets: Targets
    adaptive: bool  # whether it runs to a tolerance
    runner: Runner
    splits: Indices | None
    request: Request  # of the adjoint

    def take(self, trades: Indices) -> Valuation:
        if len(trades) == self.batch.size:
            return self
        splits = None if self.splits is None else self.splits[trades]
        return self._replace(
            batch=self.batch.take(trades), targets=self.targets.take(trades), splits=splits
        )

    def sampler(self, sobol: bool = False) -> Source:
        return SOBOL if sobol else self.options.source

    def source(self, sampler: Source) -> Source:
        """The sampler's draws, under the copula if there is one."""
        return sampler if self.options.copula is None else Joined(sampler, self.options.copula)

    def budget(self, sampler: Source) -> Indices:
        """The paths asked for; with a tolerance, the cap."""
        default, asked = (
            TOLERANCE_CAP if self.adaptive else sampler.default_paths,
            self.targets.paths,
        )
        return np.where(asked, asked, default)

    def controlled(self, plan: Plan, trades: Any = slice(None)) -> Mask | bool:
        """Which trades may use controls. Under a drift, `auto` uses none."""
        free = plan.drifts is None or not self.options.variance_reduction.auto
        return free or ~plan.drifted[trades]

    def launch(self, source: Source, stream: int, drifts: Floats | None = None) -> Launch:
        """The kernel bound to the batch, with a simulation for each trade."""
        batch = self.batch if drifts is None else self.batch.given(as_terms(drifts))
        seeded = Stream(self.options.seed, stream)
        return bind(self.kernel.lowered, batch, source, seeded, self.options.precision)


def set_up(trades: Trades, options: Options, runner: Runner) -> Valuation:
    """Traces the trades, lays out their timelines, builds their kernel and trains their rules.

    It raises `UnlikeRowsError` if they cannot be one batch, before any path is walked.
    """
    product, model, targets, _, splits, history = trades
    adaptive = np.count_nonzero(allowed := targets.tolerance + targets.relative_tolerance)
    if 0 < adaptive < model.size:
        raise UnlikeRowsError(allowed > 0)
    methods, gaussian = options.variance_reduction, options.copula is None
    others = control_products(methods.control, product, model, history and history.today)
    levels, products = _levels(trades, bool(adaptive), options), [product, *[s for s, _ in others]]
    cuts = min(levels, 2) if splits is None else splits
    batch = prepare(
        model, products, Steps(targets.steps_per_year, cuts, 1 / min(levels, 2)), history
    )
    if not gaussian:
        _check_copula(batch, options)
    if methods.moment_matching:
        check_matching(batch, methods.moment_matching)
    features, script = features_of(batch, options), batch.script
    if levels > 1 and not batch.exact:
        features = features._replace(levels=levels)
    request = adjoint_request(batch, options.buckets, options.greeks, options.greek_method)
    names = [name for name in options.greeks if name not in request.greeks]
    method = "auto" if options.greek_method == "adjoint" else options.greek_method
    greeks = request_for(batch, names, method, options.precision, gaussian)
    kernel = kernel_for(script, batch.timelines.patterns, features, greeks)
    if batch.size > 1:
        _limit_cells(batch, kernel, request)
    data: dict[Any, Any] = {("known", i): filled(batch.size, x) for i, (_, x) in enumerate(others)}
    if features.drifted:
        data |= as_terms(np.zeros((batch.size, script.model_draws)))
    if features.scaled:
        data[SCALES.path[0]] = _no_scales(batch)
    if features.levels > 1:
        data |= level_weights(script, levels, targets.steps_per_year > 0)
        splits = filled(batch.size, 0, int) + cuts
    valuation = Valuation(
        batch.given(data), kernel, options, targets, bool(adaptive), runner, splits, request
    )
    if not script.exercise:
        return valuation
    paths = valuation.budget(options.source)
    return valuation._replace(
        batch=with_all_rules(valuation.batch, kernel, options.seed, paths, targets, runner)
    )


def _levels(trades: Trades, adaptive: bool, options: Options) -> int:
    """A caller's own draws fit one length of step, so they allow no second."""
    if not adaptive or not options.source.gaussian:
        return 1
    if trades.splits is None:
        return 2
    if some((finer := trades.splits > 2) != finer[0]):
        raise UnlikeRowsError(finer)
    return 2 + int(finer[0])


def features_of(batch: Batch, options: Options) -> Features:
    """What the kernel must be able to do, for the methods that may be chosen."""
    methods, script, gaussian = options.variance_reduction, batch.script, options.copula is None
    free = gaussian and options.source.gaussian  # for `auto` to mirror or shift the draws
    return Features(
        offered_controls(methods, script, gaussian),
        methods.antithetic and (free or not methods.auto),
        methods.importance is not None
        and (not methods.auto or (free and script.model_draws <= MOST_DRIFTS)),
        bool(methods.moment_matching and methods.moment_matching.forward),
    )


def _no_scales(batch: Batch) -> Ragged:
    """Factors of one, until the forwards have been matched."""
    sizes = batch.timelines.sizes * batch.script.process.assets * TILE
    return Ragged(np.ones(sizes.max()), 0 * sizes, sizes)


def _limit_cells(batch: Batch, kernel: Kernel, request: Request) -> None:
    """Buckets are kept in one array, so their trades must also agree in the fields' shapes."""
    if request.fields and some(
        labels := leaders(np.column_stack(shapes_of(batch, request.fields)))
    ):
        raise UnlikeRowsError(labels)
    dated = (
        kernel.lowered.host.dated + 2 * TILE * batch.script.process.assets * kernel.features.scaled
    )
    cells = batch.timelines.sizes * dated + 12 * record_size(kernel.summed)
    cells += 2 * SAMPLES * sum(count_entries(batch, field) for field in request.fields)
    if issubclass(batch.model.cls, Fitted):  # each distinct fit has its tables
        for asset in range(batch.script.process.assets):
            fits, which = fits_of(batch.model, asset)
            cells[np.unique(which, return_index=True)[1]] += [
                4 * len(fit.table(VOLS)) for fit in fits
            ]
    if some(labels := (cells.cumsum() - cells) // MOST_CELLS):
        raise UnlikeRowsError(labels)


def _check_copula(batch: Batch, options: Options) -> None:
    script, methods = batch.script, options.variance_reduction
    assets = script.process.assets
    unfit = not script.process.lognormal or assets < 2 or bool(script.exercise or script.bridged)
    refuse_rows(
        (batch.timelines.steps > 1) | unfit,
        lambda _: (
            "copula joins several BlackScholes assets on one date; use a Basket or a Rainbow with "
            "no exercise, or leave it out"
        ),
    )
    refuse_rows(
        (np.array(batch.model.columns["correlation"]) != np.eye(assets)[..., None]).any(
            axis=(0, 1)
        ),
        lambda _: "correlation must be the identity with a copula, which sets the dependence",
    )
    if options.bias or (
        not methods.auto and (methods.antithetic or methods.importance or methods.moment_matching)
    ):
        raise InputError(
            "copula works with variance_reduction 'auto', 'none' or 'control' alone, and without "
            "bias, since the others need independent normal draws"
        )
    if (size := Joined(options.source, options.copula).dimensions) != assets:
        raise InputError(f"copula must have {assets} dimensions, one for each asset, got {size}")
