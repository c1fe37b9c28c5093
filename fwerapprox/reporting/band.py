"""Where the points of a QQ plot should lie under the null, given LD.

LD brings small p-values in clusters. At a level with M effective tests among m, a cluster has
s = m/M members on average. With geometric sizes, the count of small p-values then has 2s − 1 times
the variance of independent ones. The k-th smallest p is taken as an order statistic of so much
fewer independent tests; the smallest is that of M.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaincinv


def null_band(ranks: NDArray, n_tests: int, levels: NDArray, tests: NDArray) -> NDArray:
    """[low or high, rank]: a pointwise 95% interval. `tests` is M at each of `levels`."""
    mean = np.maximum(n_tests / np.interp(np.log(ranks / n_tests), np.log(levels), tests), 1)
    inflation = 2 * mean - 1
    shape = 1 + (ranks - 1) / inflation
    size = mean + (inflation - mean) * (1 - 1 / shape)
    return betaincinv(shape, np.maximum(n_tests / size - shape + 1, 1), [[0.025], [0.975]])
