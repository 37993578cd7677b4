"""The public names, which `gpumc` exports."""

from gpumc.adjoint.buckets import Buckets
from gpumc.book.ledger import TradeResult
from gpumc.book.pricing import price_book
from gpumc.book.results import BookResult, BookTotal, ScenarioResult
from gpumc.calibration.fitting import Fit, calibrate, implied_vol
from gpumc.errors import AccuracyWarning, BackendError, InputError
from gpumc.flows import Cashflows, cashflows
from gpumc.graph.functions import (
    clip,
    cos,
    exp,
    floor,
    log,
    maximum,
    minimum,
    normal_cdf,
    rank,
    sin,
    sort,
    sqrt,
    where,
)
from gpumc.greeks.methods import Greek
from gpumc.inspection import Replay, payoffs, replay, simulate
from gpumc.integration import Integral, integrate
from gpumc.market.curve import Curve
from gpumc.market.matrices import nearest_correlation
from gpumc.models.dynamics.black_scholes import BlackScholes
from gpumc.models.dynamics.dupire import Dupire
from gpumc.models.dynamics.elasticity import CEV, SABR
from gpumc.models.dynamics.heston import Bates, Heston
from gpumc.models.dynamics.jumps import Merton
from gpumc.models.dynamics.local_vol import LocalVol
from gpumc.models.dynamics.stochastic_local import StochasticLocalVol
from gpumc.models.dynamics.variance_gamma import VarianceGamma
from gpumc.models.equity import AssetStep, EquityModel, Move
from gpumc.models.mean_reverting import MeanRevertingLognormal
from gpumc.models.model import Model, PerAsset
from gpumc.models.sde import SDE
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on, vanilla
from gpumc.pricing import price
from gpumc.products.asian import Asian
from gpumc.products.autocallable import Autocallable, CallableNote
from gpumc.products.barriers import Barrier, Touch
from gpumc.products.baskets import Basket, Rainbow
from gpumc.products.cliquet import Cliquet
from gpumc.products.lookback import Lookback
from gpumc.products.strips import Accumulator, TargetRedemptionForward, VarianceSwap
from gpumc.products.vanillas import American, Bermudan, Digital, European, ForwardStart, Swing
from gpumc.reduction.methods import Controls, Importance, MomentMatching
from gpumc.results import Bias, Result
from gpumc.samplers.generators import LCG, MersenneTwister, Philox
from gpumc.samplers.nets import DigitalNet, Sobol
from gpumc.statistics.intervals import Estimate
from gpumc.terms.annotations import OptionType, Schedule, Time
from gpumc.terms.calendars import schedule
from gpumc.terms.columns import Continuous
from gpumc.weighting import Reweighted, WeightedPrice, reweight

__all__ = [
    "CEV",
    "LCG",
    "SABR",
    "SDE",
    "Accumulator",
    "AccuracyWarning",
    "American",
    "Asian",
    "AssetStep",
    "Autocallable",
    "BackendError",
    "Barrier",
    "Basket",
    "Bates",
    "Bermudan",
    "Bias",
    "BlackScholes",
    "BookResult",
    "BookTotal",
    "Buckets",
    "CallableNote",
    "Cashflows",
    "Cliquet",
    "Continuous",
    "Controls",
    "Curve",
    "Digital",
    "DigitalNet",
    "Dupire",
    "EquityModel",
    "Estimate",
    "European",
    "Fit",
    "ForwardStart",
    "Greek",
    "Heston",
    "Importance",
    "InputError",
    "Integral",
    "LocalVol",
    "Lookback",
    "MeanRevertingLognormal",
    "MersenneTwister",
    "Merton",
    "Model",
    "MomentMatching",
    "Move",
    "OptionType",
    "Path",
    "PerAsset",
    "Philox",
    "Product",
    "Rainbow",
    "Replay",
    "Result",
    "Reweighted",
    "ScenarioResult",
    "Schedule",
    "Sobol",
    "StochasticLocalVol",
    "Swing",
    "TargetRedemptionForward",
    "Time",
    "Touch",
    "TradeResult",
    "VarianceGamma",
    "VarianceSwap",
    "WeightedPrice",
    "calibrate",
    "cashflows",
    "clip",
    "cos",
    "exp",
    "floor",
    "implied_vol",
    "integrate",
    "log",
    "maximum",
    "minimum",
    "nearest_correlation",
    "normal_cdf",
    "on",
    "payoffs",
    "price",
    "price_book",
    "rank",
    "replay",
    "reweight",
    "schedule",
    "simulate",
    "sin",
    "sort",
    "sqrt",
    "vanilla",
    "where",
]
