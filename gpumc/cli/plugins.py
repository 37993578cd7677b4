"""Loads the user's own products and models, from a file that the command line names."""

import importlib.util
import sys
import traceback
from pathlib import Path

from gpumc.errors import InputError
from gpumc.models.model import Model
from gpumc.payoff.product import Product


def load_plugin(path: str) -> list[type]:
    """Runs the file, and gives its public subclasses of Product and Model."""
    name = f"_gpumc_plugin_{len(sys.modules)}"
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or spec.loader is None or not Path(path).is_file():
        raise InputError(f"--plugin must be a Python file that exists, got {path!r}")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == spec.origin
        ]
        place = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path}{place}: {type(error).__name__}: {error}") from None
    classes = [
        value
        for label, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Product | Model)
        if not label.startswith("_") and not value.__module__.startswith("gpumc.")
    ]
    if not classes:
        raise InputError(f"{path} defines no subclass of gm.Product or gm.SDE")
    return classes
