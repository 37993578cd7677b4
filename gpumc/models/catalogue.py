"""The built-in models that a book can name."""

from gpumc.models.dynamics.black_scholes import BlackScholes
from gpumc.models.dynamics.dupire import Dupire
from gpumc.models.dynamics.elasticity import CEV, SABR
from gpumc.models.dynamics.heston import Bates, Heston
from gpumc.models.dynamics.jumps import Merton
from gpumc.models.dynamics.local_vol import LocalVol
from gpumc.models.dynamics.stochastic_local import StochasticLocalVol
from gpumc.models.dynamics.variance_gamma import VarianceGamma
from gpumc.models.mean_reverting import MeanRevertingLognormal

MODELS = (
    BlackScholes,
    Heston,
    Merton,
    Bates,
    VarianceGamma,
    CEV,
    SABR,
    LocalVol,
    Dupire,
    StochasticLocalVol,
    MeanRevertingLognormal,
)
