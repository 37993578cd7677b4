"""Keeps pickles loading after the classes that they name have moved to other modules."""

import sys
from types import ModuleType

# Each module that held a public class or function in a release.
_FORMER_HOMES = (
    "gpumc.estimators",
    "gpumc.estimators.bias",
    "gpumc.estimators.greeks",
    "gpumc.estimators.methods",
    "gpumc.estimators.moments",
    "gpumc.models.black_scholes",
    "gpumc.models.curve",
    "gpumc.models.elasticity",
    "gpumc.models.heston",
    "gpumc.models.jumps",
    "gpumc.models.local_vol",
    "gpumc.models.variance_gamma",
    "gpumc.products.path",
    "gpumc.products.product",
    "gpumc.sampling.generators",
    "gpumc.sampling.matrices",
    "gpumc.sampling.nets",
)


class _FormerHome(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        package = sys.modules["gpumc"]
        return getattr(package if hasattr(package, name) else package.sampling, name)


def keep_former_homes() -> None:
    """Lets `pickle` find a public name in the module where a release had it."""
    for name in _FORMER_HOMES:
        sys.modules.setdefault(name, _FormerHome(name))
