"""The built-in models that a book can name."""

from gpumc.models.black_scholes import BlackScholes
from gpumc.models.elasticity import CEV, SABR
from gpumc.models.heston import Bates, Heston
from gpumc.models.jumps import Merton
from gpumc.models.local_vol import LocalVol
from gpumc.models.mean_reverting import MeanRevertingLognormal
from gpumc.models.variance_gamma import VarianceGamma

MODELS = (
    BlackScholes,
    Heston,
    Merton,
    Bates,
    VarianceGamma,
    CEV,
    SABR,
    LocalVol,
    MeanRevertingLognormal,
)
