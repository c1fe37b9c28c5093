"""The double saddlepoint, whatever the model.

A statistic S is conditioned on nuisance statistics. With K their joint, centred cumulant function,
the saddlepoint maximises the concave F(θ) = t·s − K(θ), where t is the last entry of θ. Then

    w = √(2F),   u = t · sd(S | nuisance) · √(det of the nuisance Hessian, over its value at 0)

and Barndorff-Nielsen's P(S ≥ s) ≈ Φ(−w − log(u/w)/w). Without a continuity correction that is a
mid-p value.

At the edge of the support t runs to infinity, F converges, and t·sd falls to 0. Holding t·sd at
2/√(2π) or more turns the formula there into half the saddlepoint estimate of the point mass, with
no need to know where the edge is. Beyond the edge F grows without limit, and the tail is 0.

Where S moves in equal steps h, the two-sided mid-p is not smooth: the mirror image of s usually
falls between two values, and the further one counts in full. That tail is taken half a step before
it, with Skovgaard's (2/h)·sinh(th/2) for t. For a tail that starts on a value, (2/h)·tanh(th/2)
gives the exact mid-p, which with few cases still leaves a quarter of the level unused, and plain t
falls a sixth below it. A weighted geometric mean is used. Its weight is empirical: the checks of
the mid-p and of the realised FWER in validation/ bound it from either side.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fwerapprox.compiled.jit import Doubles1, Doubles2, helper

# Rounding may put a statistic that is on the edge just beyond it.
_INWARD = 1 - 2e-6
_HALF_MASS = 2 / math.sqrt(2 * math.pi)
_NEGLIGIBLE = 14.0  # a second tail this many logs below the first is left out
_MAX_STEPS = 80
_LATTICE_SHARE = 0.35


@helper
def log_normal_tail(x: float) -> float:
    if x < 30:
        return math.log(0.5 * math.erfc(x / math.sqrt(2)))
    return -x * x / 2 - math.log(x * math.sqrt(2 * math.pi)) + math.log1p((3 / x**2 - 1) / x**2)


@helper
def r_star_log_tail(height: float, log_u: float) -> float:
    w = math.sqrt(max(2 * height, 1e-6))
    return log_normal_tail(max(w + (log_u - math.log(w)) / w, 0.0))


@helper
def log_sum(a: float, b: float) -> float:
    return min(0.0, max(a, b) + math.log1p(math.exp(-abs(a - b))))


@helper
def mirror_of(z: float, lattice: float) -> tuple[float, bool]:
    """Where the second tail is taken, and whether that is half-way between two values of S."""
    if lattice > 0:
        steps = 2 * abs(z) / lattice
        if abs(steps - np.rint(steps)) > 1e-6 * (1 + steps):
            return z - math.copysign((np.ceil(steps) - 0.5) * lattice, z), True
    return -z, False


@helper
def lattice_tilt(t: float, lattice: float, between: bool) -> float:
    if lattice == 0:
        return abs(t)
    half = min(abs(t) * lattice / 2, 30.0)
    if between:
        return 2 / lattice * math.sinh(half)
    return 2 / lattice * half * (math.tanh(half) / half) ** _LATTICE_SHARE


@helper
def factorise(matrix: Doubles2) -> None:
    """L·D·Lᵀ of the lower triangle, in place, with D on the diagonal."""
    for i in range(len(matrix)):
        floor = 1e-15 * matrix[i, i] + 1e-40
        for j in range(i + 1):
            value = matrix[i, j]
            for k in range(j):
                value -= matrix[i, k] * matrix[j, k] * matrix[k, k]
            matrix[i, j] = max(value, floor) if i == j else value / matrix[j, j]


@helper
def _newton_step(factors: Doubles2, gradient: Doubles1, step: Doubles1) -> float:
    """Solve for the step, and return twice the height that it promises."""
    size, promise = len(step), 0.0
    for i in range(size):
        step[i] = gradient[i]
        for k in range(i):
            step[i] -= factors[i, k] * step[k]
    for i in range(size - 1, -1, -1):
        promise += step[i] ** 2 / factors[i, i]
        step[i] /= factors[i, i]
        for k in range(i + 1, size):
            step[i] -= factors[k, i] * step[k]
    return promise


def two_sided_solver(evaluate: Callable[..., float]) -> Callable[..., tuple[float, bool]]:
    """Compile the solver of one model.

    `evaluate(model, theta, gradient, hessian)` returns K(θ), and fills its gradient and the lower
    triangle of its Hessian. S must have unit variance, and the nuisance statistics are scaled by
    the model. The solver's other arguments are:

    lattice     the step between the values of S, or 0 if they have no common step
    reach       the largest contribution of one sample to S, which limits the steps
    null_logdet the log determinant of the nuisance Hessian at 0
    least_pivot the variance of a nuisance statistic that has become certain
    give_up     stop at the first tail if its logarithm is above this

    It returns log p, and whether a tail had to fall back on the Chernoff bound e^−F.
    """

    @helper
    def one_tail(
        model: Any,
        size: int,
        s: float,
        lattice: float,
        between: bool,
        reach: float,
        null_logdet: float,
        least_pivot: float,
        ceiling: float,
    ) -> tuple[float, bool]:
        work = np.zeros((4, size))
        theta, trial, gradient, step = work[0], work[1], work[2], work[3]
        hessian = np.empty((size, size))
        last = size - 1
        step[last] = s
        height = 0.0
        for _ in range(_MAX_STEPS):
            allowed = max(3 / reach, abs(theta[last]))
            length = min(1.0, allowed / max(abs(step[last]), 1e-300))
            new_height = -np.inf
            for _ in range(50):
                for i in range(size):
                    trial[i] = theta[i] + length * step[i]
                new_height = trial[last] * s - evaluate(model, trial, gradient, hessian)
                if new_height >= height - 1e-9 * (1 + height):
                    break
                length /= 4
            else:
                break
            height = max(new_height, 0.0)
            if height > ceiling:
                return -np.inf, False
            for i in range(size):
                theta[i] = trial[i]
                gradient[i] = -gradient[i]
            gradient[last] += s
            factorise(hessian)
            promise = _newton_step(hessian, gradient, step)
            if promise < 1e-7 * min(1.0, theta[last] ** 2 * hessian[last, last]) + 1e-13:
                spread = lattice_tilt(theta[last], lattice, between) * hessian[last, last] ** 0.5
                log_u = math.log(max(spread, _HALF_MASS)) - null_logdet / 2
                for i in range(last):
                    log_u += math.log(max(hessian[i, i], least_pivot)) / 2
                return r_star_log_tail(height + promise / 2, log_u), False
        return -height, True

    @helper
    def two_sided(
        model: Any,
        size: int,
        z: float,
        lattice: float,
        reach: float,
        null_logdet: float,
        least_pivot: float,
        give_up: float,
    ) -> tuple[float, bool]:
        limits = reach, null_logdet, least_pivot
        first, failed = one_tail(model, size, z * _INWARD, lattice, np.False_, *limits, np.inf)
        if first > give_up:
            return first, failed
        mirror, between = mirror_of(z, lattice)
        ceiling = _NEGLIGIBLE - first
        second, also = one_tail(model, size, mirror * _INWARD, lattice, between, *limits, ceiling)
        return log_sum(first, second), failed or also

    return two_sided
