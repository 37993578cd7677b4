"""Monte Carlo derivatives pricing in one fused kernel, on CUDA, CPU vector lanes or NumPy."""

import importlib
from typing import TYPE_CHECKING

from gpumc.moved import keep_former_homes as _keep_former_homes
from gpumc.version import __version__ as __version__

_keep_former_homes()

if TYPE_CHECKING:
    from gpumc import formulas as formulas
    from gpumc import plot as plot
    from gpumc import sampling as sampling
    from gpumc.api import *  # noqa: F403
else:
    # Names load on first use, which keeps `gpumc --help` quick.
    def __getattr__(name: str) -> object:
        if name in ("formulas", "limits", "plot", "sampling"):
            return importlib.import_module(f"gpumc.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("gpumc.api")
            if name in ("__all__", *getattr(api, "__all__", ())):
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module 'gpumc' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "formulas", "plot", "sampling"]
