"""The exact, covariate-adjusted correlations of chosen pairs (paper, equation 4).

r = (x_i·x_j − Qx_i·Qx_j) / (s_i s_j). The cross term is summed exactly as the scores' pass summed
|x|², so that their rounding cancels and two copies of a variant have |r| = 1.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fwerapprox.compiled.functions import wide_total
from fwerapprox.compiled.jit import Bytes2, Doubles1, Doubles2, Ints1, Singles2, kernel
from fwerapprox.compiled.simd import LANES, fma, load, singles, unpack
from fwerapprox.scan.columns import Columns
from fwerapprox.scan.history import Markers
from fwerapprox.scan.packed import code_values
from fwerapprox.scan.scores import FRAGILE, projected
from fwerapprox.scan.sources import GenotypeSource

_SPAN = 32  # chunks whose weights stay in the cache while all pairs go by


def correlate(
    source: GenotypeSource,
    columns: Columns,
    markers: Markers,
    later: NDArray,
    earlier: NDArray,
    most_rows: int,
) -> NDArray:
    """The correlations of `markers[later]`, which ascend, with `markers[earlier]`.

    Genotypes are read again rather than kept, `most_rows` of the earlier markers at a time.
    """
    out = np.empty(len(later))
    if len(later) == 0:
        return out
    oldest = earlier.min()
    wanted = np.zeros(later[-1] + 1 - oldest, bool)
    wanted[earlier - oldest] = True
    turn = ((np.cumsum(wanted[::-1])[::-1] - 1) // most_rows)[earlier - oldest]
    turns = turn.max() + 1
    for each in range(turns):
        pairs = np.flatnonzero(turn == each) if turns > 1 else slice(None)
        ends = later[pairs] - oldest, earlier[pairs] - oldest
        wanted[:] = False
        wanted[ends[0]] = wanted[ends[1]] = True
        slot = np.cumsum(wanted) - 1
        used = np.flatnonzero(wanted) + oldest
        out[pairs] = _correlate_rows(source, columns, markers, used, slot[ends[0]], slot[ends[1]])
    return out


def _correlate_rows(
    source: GenotypeSource,
    columns: Columns,
    markers: Markers,
    used: NDArray,
    later: NDArray,
    earlier: NDArray,
) -> NDArray:
    packed, values = source.read(markers.rows[used]), markers.values[used]
    r, scales = np.empty(len(later)), markers.scales[used]
    _correlate(packed, values, columns.weights, markers.fits[used], scales, later, earlier, r)

    fragile = scales[:, 1] ** -2 <= FRAGILE
    if fragile.any():
        for pair in np.flatnonzero(fragile[later] | fragile[earlier]):
            a, b = (projected(packed, at[pair], values, columns.model) for at in (later, earlier))
            r[pair] = np.clip(a @ b / math.sqrt((a @ a) * (b @ b)), -1, 1)
    return r


@kernel
def _correlate(
    packed: Bytes2,
    values: Singles2,
    weights: Singles2,
    fits: Doubles2,
    scales: Doubles2,
    later: Ints1,
    earlier: Ints1,
    out: Doubles1,
) -> None:
    """Partners are decoded in registers, four at a time: that is quicker than to load floats."""
    n_chunks, length = weights.shape
    for pair in range(len(out)):
        out[pair] = 0.0
        for column in range(fits.shape[1]):
            out[pair] -= fits[earlier[pair], column] * fits[later[pair], column]

    for span in range(0, n_chunks, _SPAN):
        pair = 0
        while pair < len(out):
            j, size = later[pair], 1
            while size < 4 and pair + size < len(out) and later[pair + size] == j:
                size += 1
            a, b = earlier[pair], earlier[pair + min(1, size - 1)]
            c, d = earlier[pair + min(2, size - 1)], earlier[pair + size - 1]
            own, of_a, of_b = code_values(values, j), code_values(values, a), code_values(values, b)
            of_c, of_d = code_values(values, c), code_values(values, d)
            sum_a = sum_b = sum_c = sum_d = 0.0
            for chunk in range(span, min(span + _SPAN, n_chunks)):
                with_a = with_b = with_c = with_d = singles(0.0)
                for step in range(length // LANES):
                    at = chunk * (length >> 2) + 4 * step
                    x = unpack(packed, (j, at), own) * load(weights, (chunk, LANES * step))
                    with_a = fma(x, unpack(packed, (a, at), of_a), with_a)
                    with_b = fma(x, unpack(packed, (b, at), of_b), with_b)
                    if size > 2:
                        with_c = fma(x, unpack(packed, (c, at), of_c), with_c)
                        with_d = fma(x, unpack(packed, (d, at), of_d), with_d)
                sum_a, sum_b = sum_a + wide_total(with_a), sum_b + wide_total(with_b)
                sum_c, sum_d = sum_c + wide_total(with_c), sum_d + wide_total(with_d)
            sums = sum_a, sum_b, sum_c, sum_d
            for k in range(size):
                out[pair + k] += sums[k]
            pair += size

    for pair in range(len(out)):
        r = out[pair] * scales[earlier[pair], 0] * scales[later[pair], 0]
        out[pair] = max(-1.0, min(1.0, r))
