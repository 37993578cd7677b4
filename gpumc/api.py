"""The public names, which `gpumc` exports."""

from gpumc.book.ledger import TradeResult
from gpumc.book.pricing import price_book
from gpumc.book.results import BookResult, BookTotal, ScenarioResult
from gpumc.errors import AccuracyWarning, BackendError, InputError
from gpumc.graph.functions import (
    clip,
    cos,
    exp,
    floor,
    log,
    maximum,
    minimum,
    normal_cdf,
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
from gpumc.models.black_scholes import BlackScholes
from gpumc.models.elasticity import CEV, SABR
from gpumc.models.heston import Bates, Heston
from gpumc.models.jumps import Merton
from gpumc.models.local_vol import LocalVol
from gpumc.models.mean_reverting import MeanRevertingLognormal
from gpumc.models.model import Model
from gpumc.models.sde import SDE
from gpumc.models.variance_gamma import VarianceGamma
from gpumc.payoff.path import Path
from gpumc.payoff.product import Product, on, vanilla
from gpumc.pricing import price
from gpumc.products.asian import Asian
from gpumc.products.autocallable import Autocallable
from gpumc.products.barriers import Barrier, Touch
from gpumc.products.baskets import Basket, Rainbow
from gpumc.products.cliquet import Cliquet
from gpumc.products.lookback import Lookback
from gpumc.products.vanillas import American, Bermudan, Digital, European, ForwardStart
from gpumc.reduction.methods import Controls, Importance, MomentMatching
from gpumc.results import Bias, Result
from gpumc.samplers.generators import LCG, MersenneTwister, Philox
from gpumc.samplers.nets import DigitalNet, Sobol
from gpumc.statistics.intervals import Estimate
from gpumc.terms.annotations import OptionType, Schedule, Time
from gpumc.weighting import Reweighted, WeightedPrice, reweight

__all__ = [
    "CEV",
    "LCG",
    "SABR",
    "SDE",
    "AccuracyWarning",
    "American",
    "Asian",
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
    "Cliquet",
    "Controls",
    "Curve",
    "Digital",
    "DigitalNet",
    "Estimate",
    "European",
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
    "OptionType",
    "Path",
    "Philox",
    "Product",
    "Rainbow",
    "Replay",
    "Result",
    "Reweighted",
    "ScenarioResult",
    "Schedule",
    "Sobol",
    "Time",
    "Touch",
    "TradeResult",
    "VarianceGamma",
    "WeightedPrice",
    "clip",
    "cos",
    "exp",
    "floor",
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
    "replay",
    "reweight",
    "simulate",
    "sin",
    "sort",
    "sqrt",
    "vanilla",
    "where",
]
