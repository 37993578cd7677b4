"""Path-steps a second on the cpu back end, beside every peer that has the workload."""

import functools
from collections.abc import Iterator
from typing import Any

import gpumc as gm
from bench import workloads as w
from bench.ceiling import philox_words
from bench.peers import with_jax, with_numba, with_numpy, with_quantlib
from bench.timing import at_least, race, table
from gpumc.backends.selection import get_backend

PEERS = with_quantlib, with_numba, with_jax, with_numpy
SHARE = {"QuantLib": 32, "Numba": 4, "JAX": 4, "NumPy": 4}  # of our paths that a slower peer runs
# Over the fastest peer, with AVX-512. Narrower lanes have the Asian's own, and half of the others.
TARGETS = {"european": 6, "barrier": 5, "heston": 5, "bermudan": 5, "autocallable": 5}
ASIAN_TARGETS = {"float64": (9, 7), "float32": (18, 11)}
OVER_QUANTLIB = {"heston": 20, "bermudan": 10}


def ours(workload: w.Workload, **options: Any) -> gm.Result:
    plain = {"paths": workload.paths, "backend": "cpu", "variance_reduction": "none"}
    return gm.price(workload.product, workload.model, **{**plain, **workload.options, **options})


def scaled(target: float, narrow: float | None = None) -> float:
    wide = get_backend("cpu").describe()["lanes"] == "AVX-512"
    return target if wide else narrow or target / 2


def _row(key: str, precision: str, remarks: list[list[str]]) -> list[str]:
    workload, peers = w.WORKLOADS[key], [peer for peer in PEERS if hasattr(peer, key)]
    paths = {
        peer.NAME: workload.paths // (1 if key == "bermudan" else SHARE[peer.NAME])
        for peer in peers
    }
    if key == "bermudan":
        paths["QuantLib"] //= 4  # and it trains on as many as we do
    rivals = {
        p.NAME: functools.partial(getattr(p, key), paths[p.NAME], workload.steps, precision)
        for p in peers
    }
    timed = race({"gpumc": lambda: ours(workload, precision=precision), **rivals}, 3)
    result, paths["gpumc"] = timed["gpumc"].answer, workload.paths
    for name in rivals:
        noise = result.stderr * (1 + workload.paths / paths[name]) ** 0.5
        assert abs(timed[name].answer - result.price) < 5 * noise + 0.02 * (key == "bermudan"), (
            key,
            name,
            timed,
        )
    rates = {
        name: paths[name] * workload.steps / each.seconds / 1e6 for name, each in timed.items()
    }
    if key in OVER_QUANTLIB:
        gain = rates["gpumc"] / rates["QuantLib"]
        if key == "bermudan":
            equal = race({"ours": lambda: ours(workload, paths=paths["QuantLib"])})["ours"]
            gain = timed["QuantLib"].seconds / equal.seconds
        remarks.append(
            [
                f"{workload.title}, over QuantLib",
                f"{gain:.0f}",
                at_least(gain, scaled(OVER_QUANTLIB[key])),
            ]
        )
    target = scaled(*ASIAN_TARGETS[precision]) if key == "asian" else scaled(TARGETS.get(key, 3))
    return _line(f"{workload.title}, {precision}", rates, target)


def _line(title: str, rates: dict[str, float], target: float) -> list[str]:
    ratio = rates["gpumc"] / max(rate for name, rate in rates.items() if name != "gpumc")
    cells = (
        f"{rates[name]:,.{int(rates[name] < 100)}f}" if name in rates else ""
        for name in ("gpumc", *SHARE)
    )
    return [title, *cells, f"{ratio:.1f}", at_least(ratio, target)]


def _book_row() -> list[str]:
    rows, paths = w.asian_book(w.BOOK_TRADES), 16_384
    few = rows[: len(rows) // 16]
    timed = race(
        {
            "gpumc": lambda: gm.price_book(
                rows, paths=paths, backend="cpu", variance_reduction="none"
            ),
            **{
                peer.NAME: functools.partial(peer.book, few, paths)
                for peer in (with_numba, with_numpy)
            },
        },
        3,
    )
    rates = {
        n: len(rows if n == "gpumc" else few) * paths * 252 / t.seconds / 1e6
        for n, t in timed.items()
    }
    return _line(f"Book of {len(rows)} Asians, float64", rates, scaled(3))


def _small_call_row() -> list[str]:
    """Whole calls with the default options, one after another, so that fixed costs count."""
    paths, calls = 1024, 200
    rivals = {
        "gpumc": lambda: gm.price(w.CALL, w.BLACK_SCHOLES, paths=paths, backend="cpu"),
        "QuantLib": with_quantlib.small_call(paths),
    }
    timed = race({n: lambda f=f: [f() for _ in range(calls)] for n, f in rivals.items()}, 9)
    rates = {name: paths * calls / each.seconds / 1e6 for name, each in timed.items()}
    return _line("A repeated call of 1,024 paths", rates, 1)


def _rows(remarks: list[list[str]]) -> Iterator[list[str]]:
    yield _row("asian", "float64", remarks)
    yield _row("asian", "float32", remarks)
    yield from (_row(key, "float64", remarks) for key in w.WORKLOADS if key != "asian")
    yield _book_row()
    yield _small_call_row()


def run() -> None:
    remarks: list[list[str]] = []
    table(
        ["Million path-steps a second", "gpumc", *SHARE, "Over the fastest", "Target"],
        _rows(remarks),
    )
    asian, words = w.WORKLOADS["asian"], 2**29
    timed = race(
        {
            "numpy": lambda: ours(asian, backend="numpy", paths=2**17),
            "tuned": lambda: with_numpy.asian(2**17, 252, "float64"),
            "bits": lambda: philox_words(words),
        },
        3,
    )
    share = timed["tuned"].seconds / timed["numpy"].seconds
    remarks.append(["Asian on `numpy`, over tuned NumPy", f"{share:.2f}", at_least(share, 0.2)])
    remarks.append(
        [
            "Ceiling: million Philox words a second",
            f"{words / timed['bits'].seconds / 1e6:,.0f}",
            "",
        ]
    )
    table(["Measure", "Value", "Target"], remarks)
