"""Registers, spills and occupancy of each benchmark's kernel, as NVRTC compiles it for sm_80."""

from collections.abc import Iterator
from typing import Any

import gpumc as gm
from bench import workloads as w
from bench.adjoints import DAX_ASIAN, RISK
from bench.markets import DAX
from bench.nvrtc import compile_for, source_of
from bench.timing import table

FIVE_GREEKS = ["delta", "gamma", "vega", "theta", "rho"]
MUST_FIT = "Basket, 10 assets", "Heston with five Greeks"  # with no spill, at 25% occupancy
KERNELS: dict[str, tuple[Any, Any, dict[str, Any]]] = {
    **{each.title: (each.product, each.model, dict(each.options)) for each in w.WORKLOADS.values()},
    MUST_FIT[1]: (w.CALL, w.WORKLOADS["heston"].model, {"greeks": FIVE_GREEKS}),
    "Basket, 64 assets": (w.WIDE_BASKET, w.WIDE_MARKET, {}),
    "Five Heston assets, early exercise": (w.BEST_OF_FIVE, w.FIVE_HESTONS, {}),
    "Adjoint: Asian on the DAX": (DAX_ASIAN, gm.Dupire(**DAX), {"buckets": RISK}),
    "Adjoint: three-stock autocallable": (w.AUTOCALLABLE, w.THREE_STOCKS, {"buckets": RISK}),
    "Adjoint: basket of 64": (
        w.WIDE_BASKET,
        w.WIDE_MARKET,
        {"buckets": ["spot", "vol", "correlation"]},
    ),
}


def _rows() -> Iterator[list[str]]:
    for title, (product, model, options) in KERNELS.items():
        cells, fits = [], True
        for precision, methods in (("float64", "none"), ("float64", "auto"), ("float32", "none")):
            kernel = compile_for(
                source_of(product, model, precision, methods=methods, **options), 80
            )
            share = kernel.occupancy()
            cells.append(f"{kernel.registers}, {kernel.spill_stores:,}, {share:.0%}")
            fits &= not kernel.spill_stores and share >= 0.25
        yield [title, *cells, ("met" if fits else "missed") * (title in MUST_FIT)]


def run() -> None:
    headings = "float64", "float64 with `auto` variance reduction", "float32", "No spill, 25%"
    table(["Registers, spilled bytes, occupancy", *headings], _rows())
