"""Write kernels/polynomials.h: Chebyshev fits, in 50 digits, for the kernels' maths functions.

Run `python tools/fit_polynomials.py > kernels/polynomials.h`. It needs mpmath.
"""

import struct

import mpmath as mp

mp.mp.dps = 50
TINY = mp.mpf(10) ** -20
HALF_LOG_TWO = mp.log(2) / 2


def exp_rest(x):
    return mp.expm1(x + TINY) / (x + TINY)


def log_rest(x):
    return (mp.log1p(x + TINY) - (x + TINY)) / (x + TINY) ** 2


def two_rest(x):
    return exp_rest(x * mp.log(2)) * mp.log(2)


def radius_rest(x):
    return -2 * mp.log1p(x + TINY) / (x + TINY)


def sine(square):
    return mp.sinpi(mp.sqrt(square)) / mp.sqrt(square)


def cosine(square):
    return mp.cospi(mp.sqrt(square))


def mills(t):
    if t == 1:
        return mp.mpf(1)
    x = 4 * (1 + t) / (1 - t)
    return (x + 4) * mp.ncdf(-x) / mp.npdf(x)


def quantile(t):
    x = mp.sqrt(-mp.expm1(2 - (t + 3.125) ** 2) + TINY**2)
    return mp.sqrt(2) * mp.erfinv(x) / x


# name: (what it gives, function, interval, terms in float64, terms in float32); 0 for none
FITS = {
    "exp_series": ("(exp(x) - 1) / x", exp_rest, (-HALF_LOG_TWO, HALF_LOG_TWO), 11, 6),
    "exp_near": ("(exp(x) - 1) / x", exp_rest, (-HALF_LOG_TWO / 16, HALF_LOG_TWO / 16), 6, 0),
    "two_series": ("(2^x - 1) / x", two_rest, (0, 1), 0, 6),
    "log_series": ("(log(1 + x) - x) / x^2", log_rest, (-0.2929, 0.4143), 20, 8),
    "log_near": ("(log(1 + x) - x) / x^2", log_rest, (-1 / 30, 1 / 30), 8, 0),
    "radius_series": ("-2 log(1 + x) / x", radius_rest, (-0.2929, 0.4143), 15, 7),
    "radius_near": ("-2 log(1 + x) / x", radius_rest, (-1 / 32, 1 / 32), 6, 3),
    "circle_minus_sine": ("-sin(pi y) / y at x = y^2", lambda x: -sine(x), (0, 0.25), 7, 4),
    "circle_cosine": ("cos(pi y) at x = y^2", cosine, (0, 0.25), 7, 5),
    "sine_series": ("sin(pi y) / y at x = y^2", sine, (0, 0.25), 8, 5),
    "cosine_series": ("cos(pi y) at x = y^2", cosine, (0, 0.25), 9, 5),
    "mills_series": ("(y + 4) Mills(y) at x = (y - 4) / (y + 4)", mills, (-1, 1), 23, 11),
    "quantile_series": (
        "sqrt(2) erfinv(y) / y at x = sqrt(2 - log(1 - y^2)) - 3.125",
        quantile,
        (mp.sqrt(2) - 3.125, 1.725),
        30,
        16,
    ),
}


def rows(values, suffix=""):
    texts = [repr(float(f"{float(v):.9g}" if suffix else v)) + suffix for v in values]
    return ",\n".join("        " + ", ".join(texts[i : i + 3]) for i in range(0, len(texts), 3))


def tables(double):
    """Sixteen entries each. A logarithm is that of its reciprocal as that is stored."""
    stored = float if double else lambda x: struct.unpack("f", struct.pack("f", x))[0]
    centres = [mp.mpf(stored(32 / (33 + 2 * k) if k < 15 else 0.5)) for k in range(16)]
    found = {"RADIUS_RECIPROCALS": centres, "RADIUS_SQUARES": [2 * mp.log(r) for r in centres]}
    if double:
        reciprocals = [mp.mpf(20 / (k if k == 15 else k + 16)) for k in range(16)]
        found["POWERS_OF_TWO"] = [mp.mpf(2) ** (mp.mpf(k) / 16) for k in range(16)]
        found |= {"RECIPROCALS": reciprocals, "LOGARITHMS": [-mp.log(r) for r in reciprocals]}
    return found


def main():
    print("// Written by tools/fit_polynomials.py. Coefficients run from the highest power down.")
    print('#pragma once\n#include "horner.h"')
    for double in (True, False):
        print("\n#if FLOAT64" if double else "\n#else")
        for name, (meaning, function, interval, *terms) in FITS.items():
            if terms[0 if double else 1]:
                fit = mp.chebyfit(function, list(interval), terms[0 if double else 1])
                print(f"// {meaning}, on [{float(interval[0]):.4g}, {float(interval[1]):.4g}]")
                body = rows(fit, "" if double else "f")
                print(f"INLINE Real {name}(Real x) {{\n    return polynomial(x,\n{body});\n}}")
        for name, values in tables(double).items():
            parts = [values[:8], values[8:]] if double else [values]
            lines = (f"    {{{rows(part, '' if double else 'f').strip()}}}" for part in parts)
            print(f"#define {name} \\\n" + ",\n".join(lines).replace("\n", " \\\n"))
    print("#endif")


if __name__ == "__main__":
    main()
