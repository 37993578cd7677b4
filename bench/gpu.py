"""The cuda back end beside CuPy's arrays and a cuRAND kernel.

Every rival ends by reading its price on the host, which waits for the GPU. On the simulated
device it checks the prices and prints no time.
"""

import functools

import gpumc as gm
from bench import workloads as w
from bench.peers import with_cuda
from bench.throughput import ours
from bench.timing import race, table
from examples import average_barrier
from gpumc.backends.selection import get_backend

NVIDIA = w.Workload(
    "NVIDIA's case, 365 steps",
    average_barrier.OPTION,
    average_barrier.MODEL,
    365,
    8_192_000,
    {"steps_per_year": 365},
)
PRICES = {"asian": w.ASIAN_PRICE, "nvidia": 18.7114}


def run() -> None:
    try:
        device = get_backend("cuda").describe()["device 0"]
    except gm.BackendError as error:
        print(f"\nNo GPU was timed: {error}")
        return
    simulated, rows = "simulated" in device, []
    print(f"\n{device}")
    for key, workload in (w.WORKLOADS | {"nvidia": NVIDIA}).items():
        paths = 2**12 if simulated else workload.paths * (1 if key == "nvidia" else 32)
        for precision in ("float64", "float32"):
            rivals = {
                "gpumc": functools.partial(
                    ours, workload, backend="cuda", paths=paths, precision=precision
                )
            }
            if key == "asian":
                arrays = functools.partial(with_cuda.with_arrays, simulated=simulated)
                peers = {"cuRAND kernel": with_cuda.with_curand, "CuPy arrays": arrays}
                rivals |= {
                    name: functools.partial(peer, paths, 252, precision)
                    for name, peer in peers.items()
                }
            timed = race(rivals, 0 if simulated else 5)
            result = timed["gpumc"].answer
            for name, (seconds, answer) in timed.items():
                price = result.price if name == "gpumc" else answer
                assert abs(price - PRICES.get(key, price)) < 5 * result.stderr + 1e-3, (
                    key,
                    name,
                    price,
                )
                speed = (
                    ["", ""]
                    if simulated
                    else [f"{1e3 * seconds:.1f}", f"{paths * workload.steps / seconds / 1e9:.1f}"]
                )
                rows.append(
                    [f"{workload.title}, {precision}", name, f"{paths:,}", f"{price:.4f}", *speed]
                )
    table(["Workload", "By", "Paths", "Price", "ms", "Billion path-steps a second"], rows)
