"""Each function of the kernels against SciPy, over its whole range."""

import ctypes
import functools

import numpy as np
import pytest
from scipy import special, stats

from gpumc.backends.selection import get_backend
from gpumc.codegen.render import standalone

FUNCTIONS = {
    "exp": "exponential(x)",
    "log": "logarithm(x)",
    "sqrt": "root(x)",
    "sin": "sine(x)",
    "cos": "cosine(x)",
    "floor": "round_down(x)",
    "cdf": "normal_cdf(x)",
    "mills": "mills(x)",
    "poisson": "poisson(splat(7), x)",
    "maximum": "maximum(x, splat(0)) + minimum(splat(0), x)",
    "radius": "radius_of(word)",
    "cosine": "turned(splat(1), word).cosine",
    "sine": "turned(splat(1), word).sine",
    "quantile": "normal_quantile(words[i])",
}
BODY = "Real x = in[i]; Bits word = WIDENED(words[i]);" + "".join(
    f"if (which == {k}) out[i] = {f};" for k, f in enumerate(FUNCTIONS.values())
)
HEAD = '#include "special.h"\n#include "box_muller.h"\n#include "net.h"\n'
HEAD += "#ifdef __CUDACC__\n#define WIDENED\n#else\n#define WIDENED convert<ScalarBits>\n#endif\n"
HEAD += 'extern "C" '
SIGNATURE = "void apply(int which, int count, const Real* in, const Digits* words, Real* out)"
COUNT = 2**14
pytestmark = pytest.mark.parametrize("precision", ["float64", "float32"])


@functools.cache
def kernel(name, precision):
    backend = get_backend(name)
    if name == "cuda":
        source = (
            f"{HEAD}__global__ {SIGNATURE} {{ int i = blockIdx.x * 128 + threadIdx.x; {BODY} }}"
        )
        raw = backend.xp.RawKernel(standalone(source, precision, cuda=True), "apply")
        return lambda k, *arrays: raw(
            (COUNT // 128,), (128,), (np.int32(k), np.int32(COUNT), *arrays)
        )
    source = f"{HEAD}{SIGNATURE} {{ for (int i = 0; i < count / LANES; ++i) {{ {BODY} }} }}"
    library = backend.compiler.load(standalone(source, precision, cuda=False))
    return lambda k, *arrays: library.apply(
        k, COUNT, *(ctypes.c_void_p(a.ctypes.data) for a in arrays)
    )


@pytest.fixture
def apply(compiled, precision):
    """The inputs as the kernel saw them, and its results."""
    backend = get_backend(compiled)

    def call(name, x):
        x = np.resize(x, COUNT)
        arrays = [backend.empty((COUNT,), dtype) for dtype in (precision, np.uint32, precision)]
        arrays[0][...] = backend.xp.asarray(x.astype(precision))
        arrays[1][...] = backend.xp.asarray(
            (x if name in ("quantile", "radius", "cosine", "sine") else np.zeros(COUNT)).astype(
                np.uint32
            )
        )
        kernel(compiled, precision)(list(FUNCTIONS).index(name), *arrays)
        return backend.to_host(arrays[0]).astype(float), backend.to_host(arrays[2]).astype(float)

    return call


def test_exp_log_and_sqrt_are_good_to_a_few_units(apply, precision):
    info = np.finfo(precision)
    x, y = apply("exp", np.linspace(np.log(info.tiny) + 2, np.log(info.max) - 0.01, COUNT))
    assert (abs(y / np.exp(x) - 1) <= info.eps * (4 + abs(x) * (precision == "float32"))).all()
    wide = np.exp(np.linspace(np.log(float(info.tiny)) + 1, np.log(float(info.max)) - 1, COUNT))
    for points in (wide, np.linspace(0.5, 2, COUNT), 1 + np.linspace(-1e-4, 1e-4, COUNT)):
        for name, exact in (("log", np.log), ("sqrt", np.sqrt)):
            x, y = apply(name, points)
            assert (abs(y - exact(x)) <= 4 * info.eps * abs(exact(x))).all(), name


def test_edges_behave_as_in_numpy(apply):
    edges = np.array([0, -1, np.inf, -np.inf, np.nan, 1e4, -1e4, 1, 2.5, -2.5])
    for name, exact in (
        ("exp", np.exp),
        ("log", np.log),
        ("sqrt", np.sqrt),
        ("floor", np.floor),
        ("cdf", special.ndtr),
        ("maximum", np.positive),
    ):
        x, y = apply(name, edges)
        with np.errstate(all="ignore"):
            np.testing.assert_allclose(y, exact(x), rtol=1e-5, err_msg=name)


def test_trigonometry_and_the_normal_law(apply, precision):
    eps, reach = np.finfo(precision).eps, 37 if precision == "float64" else 12
    for name, exact in (("sin", np.sin), ("cos", np.cos)):
        x, y = apply(name, np.linspace(-3000, 3000, COUNT))
        assert abs(y - exact(x)).max() <= 8 * eps
    x, y = apply("cdf", np.linspace(-reach, reach, COUNT))
    assert (abs(y / special.ndtr(x) - 1) <= max(1e-13, 40 * eps) + 2 * eps * x * x).all()
    x, y = apply("mills", np.geomspace(1e-6, 1e6, COUNT))
    assert abs(y / (special.erfcx(x / 2**0.5) * (np.pi / 2) ** 0.5) - 1).max() <= max(
        1e-13, 40 * eps
    )
    x, y = apply("poisson", np.linspace(-4, 4, COUNT))
    assert (y != stats.poisson.ppf(special.ndtr(x), 7)).mean() < 1e-3


def test_every_word_gives_a_right_finite_normal(apply, precision):
    ends = np.floor(np.geomspace(1, 2**31, COUNT // 4)) - 1
    words = np.concatenate(
        [ends, 2**32 - 1 - ends, np.floor(np.linspace(0, 2**32 - 1, COUNT // 2))]
    )
    u, error = (words + 0.5) / 2**32, 5e-12 if precision == "float64" else 4e-6
    assert abs(apply("quantile", words)[1] - special.ndtri(u)).max() < error
    assert abs(apply("radius", words)[1] ** 2 + 2 * np.log(u)).max() < 4 * error
    assert abs(apply("cosine", words)[1] - np.cos(2 * np.pi * u)).max() < error
    assert abs(apply("sine", words)[1] - np.sin(2 * np.pi * u)).max() < error
