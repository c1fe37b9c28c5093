"""The exponential, the logarithm, the normal tail and sums, a vector at a time."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray
from scipy.special import erfcx

from fwerapprox.compiled.jit import Doubles2, inlined
from fwerapprox.compiled.simd import (
    DOUBLE_LANES,
    Vector,
    doubles,
    fma,
    load,
    maximum,
    minimum,
    nearest,
    power_of_two,
    total,
    widen,
)

_LN2 = math.log(2)
_TAIL_SCALE = 0.3  # t = 1/(1 + 0.3x) makes the scaled tail nearly a polynomial


def _coefficients(
    function: Callable[[NDArray], NDArray], degree: int, domain: tuple[float, float]
) -> tuple[float, ...]:
    """The Chebyshev interpolant as plain coefficients, highest power first."""
    fit = Chebyshev.interpolate(function, degree, domain=domain).convert(kind=Polynomial)
    return tuple(float(coefficient) for coefficient in fit.coef[::-1])


_EXP_SINGLE = _coefficients(np.exp, 5, (-_LN2 / 2, _LN2 / 2))
_EXP_DOUBLE = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ATANH = tuple(2 / power for power in range(29, 0, -2))
_TAIL = _coefficients(lambda t: erfcx((1 / t - 1) / _TAIL_SCALE / 2**0.5) / (2 * t), 8, (0, 1))


@inlined
def _horner(x: Vector, coefficients: tuple[float, ...]) -> Vector:
    value = fma(x, coefficients[0], coefficients[1])
    for k in range(2, len(coefficients)):
        value = fma(value, x, coefficients[k])
    return value


@inlined
def exp_single(x: Vector) -> Vector:
    """e^x in float32. x is clipped to [−60, 60], which keeps slow subnormal numbers away."""
    x = minimum(maximum(x, -60.0), 60.0)
    k = nearest(x * (1 / _LN2))
    return _horner(fma(k, -_LN2, x), _EXP_SINGLE) * power_of_two(k)


@inlined
def exp_double(x: Vector) -> Vector:
    """e^x in float64, with x clipped to [−200, 200]."""
    x = minimum(maximum(x, -200.0), 200.0)
    k = nearest(x * (1 / _LN2))
    return _horner(fma(k, -_LN2, x), _EXP_DOUBLE) * power_of_two(k)


@inlined
def wide_total(x: Vector) -> float:
    """The sum of float32 lanes, added in float64."""
    low, high = widen(x)
    return total(low + high)


@inlined
def scaled_tail(x: Vector) -> Vector:
    """Φ(−x)·e^(x²/2) for x ≥ 0, in float32."""
    t = 1.0 / fma(x, _TAIL_SCALE, 1.0)
    return _horner(t, _TAIL) * t


@inlined
def log_near_two(x: Vector) -> Vector:
    """log x in float64, for x from 1 to 4: log 2 + 2 atanh((x − 2)/(x + 2))."""
    s = (x - 2.0) / (x + 2.0)
    return fma(_horner(s * s, _ATANH), s, _LN2)


@inlined
def row_dot(rows: Doubles2, i: int, j: int) -> float:
    """Of two rows of any length."""
    whole, sums, rest = rows.shape[1] // DOUBLE_LANES * DOUBLE_LANES, doubles(0.0), 0.0
    for k in range(0, whole, DOUBLE_LANES):
        sums = fma(load(rows, (i, k)), load(rows, (j, k)), sums)
    for k in range(whole, rows.shape[1]):
        rest += rows[i, k] * rows[j, k]
    return total(sums) + rest
