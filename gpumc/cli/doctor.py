"""`gpumc doctor`: proves each back end on this machine."""

import sys
from collections.abc import Iterator
from typing import Any

from gpumc import formulas
from gpumc.backends.base import Backend
from gpumc.backends.compiled.gpus import UnusableGpuError, gpu_present
from gpumc.backends.selection import BACKENDS, get_backend
from gpumc.cli.display import console, printable
from gpumc.errors import BackendError
from gpumc.models.dynamics.black_scholes import BlackScholes
from gpumc.pricing import price
from gpumc.products.asian import Asian
from gpumc.version import __version__

# Counter, key and output, as Random123 publishes them.
KNOWN_ANSWERS = (
    ([0] * 4, 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
        0x299F31D0_A4093822,
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
)
MARKET: dict[str, Any] = {"spot": 100, "vol": 0.2, "rate": 0.05}
TERMS: dict[str, Any] = {"type": "call", "strike": 100, "expiry": 1, "fixings": 13}
AGREEMENT = {"float64": 1e-10, "float32": 2e-5}


def doctor(only: str | None) -> int:
    """1 on a mismatch, or on a GPU or a named back end that cannot run."""
    out, healthy = console(sys.stdout), True
    out.print(f"gpumc {__version__}, Python {sys.version.split()[0]}")
    for name in [only] if only else BACKENDS:
        out.print(f"\n{name}", style="bold")
        try:
            backend = get_backend(name, ())
        except BackendError as error:
            out.print(f"  {printable(str(error))}", soft_wrap=True)
            healthy &= not (
                only
                or isinstance(error.__cause__, UnusableGpuError)
                or (name == "cuda" and gpu_present())
            )
            continue
        for fact, value in backend.describe().items():
            out.print(f"  {fact:10}{printable(value)}", soft_wrap=True)
        for passed, text in _checks_on_each_device(backend):
            out.print(
                f"  {'ok' if passed else 'FAILED':10}{printable(text)}",
                style="green" if passed else "red",
                soft_wrap=True,
            )
            healthy &= passed
    out.print(
        "\nAll that can run here is right." if healthy else "\nSomething is wrong: see above."
    )
    return int(not healthy)


def _checks_on_each_device(backend: Backend) -> Iterator[tuple[bool, str]]:
    for device in range(max(backend.devices, 1)):
        label = f"device {device}: " * (backend.devices > 1)
        try:
            with backend.on_device(device):
                checks = list(_checks(backend))
            yield from ((passed, label + text) for passed, text in checks)
        except Exception as error:  # whatever a driver or a compiler raises is the finding
            yield False, f"{label}{type(error).__name__}: {error}"


def _checks(backend: Backend) -> Iterator[tuple[bool, str]]:
    known = all(backend.encrypt(counter, key) == words for counter, key, words in KNOWN_ANSWERS)
    yield known, "Philox gives the known answers"
    trade = Asian(**TERMS, average="geometric"), BlackScholes(**MARKET)
    plain: dict[str, Any] = {"paths": 2**15, "variance_reduction": "none"}
    for sampler, precision in (("philox", "float64"), ("philox", "float32"), ("sobol", "float64")):
        found = price(*trade, backend=backend.name, sampler=sampler, precision=precision, **plain)
        if backend.name != "numpy":
            gap = abs(
                found.price / price(*trade, backend="numpy", sampler=sampler, **plain).price - 1
            )
            yield (
                gap < AGREEMENT[precision],
                f"{sampler} in {precision} differs from numpy by {gap:.0e}",
            )
    exact = formulas.geometric_asian(**TERMS, **MARKET)
    right = abs(found.price - exact) < 4 * found.stderr < 0.01
    yield (
        right,
        (
            f"a geometric Asian is {found.price:.4f} +/- {found.stderr:.4f}; its formula gives "
            f"{exact:.4f}"
        ),
    )
