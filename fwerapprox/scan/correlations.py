"""The exact, covariate-adjusted correlations of chosen pairs (paper, equation 4).

r = (x_i·x_j − Qx_i·Qx_j) / (s_i s_j). The lengths s come from the same sums as the cross term, so
that their rounding cancels and two copies of a variant have |r| = 1.
"""

import math

import numpy as np
from numpy.typing import NDArray

from fwerapprox.compiled.jit import Bytes2, Doubles1, Doubles2, Ints1, Singles2, kernel
from fwerapprox.compiled.simd import LANES, fma, load, singles, store, total, unpack
from fwerapprox.scan.columns import Columns
from fwerapprox.scan.history import Markers
from fwerapprox.scan.packed import code_values, scratch
from fwerapprox.scan.scores import FRAGILE, projected
from fwerapprox.scan.sources import GenotypeSource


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
    # Rows a multiple of 4 kB apart would compete for the same cache sets.
    tile = scratch("pairs", (len(used), columns.root_weights.shape[1] | LANES), np.float32)
    r = np.empty(len(later))
    _correlate(packed, values, columns.root_weights, markers.fits[used], later, earlier, tile, r)

    fragile = markers.scales[used, 1] ** -2 <= FRAGILE
    if fragile.any():
        for pair in np.flatnonzero(fragile[later] | fragile[earlier]):
            a, b = (projected(packed, at[pair], values, columns.model) for at in (later, earlier))
            r[pair] = np.clip(a @ b / math.sqrt((a @ a) * (b @ b)), -1, 1)
    return r


@kernel
def _correlate(
    packed: Bytes2,
    values: Singles2,
    root_weights: Singles2,
    fits: Doubles2,
    later: Ints1,
    earlier: Ints1,
    tile: Singles2,
    out: Doubles1,
) -> None:
    n_chunks, length = root_weights.shape
    squares = np.zeros(len(packed))
    ends = np.zeros(len(packed) + 1, np.int64)
    for pair in range(len(later)):
        out[pair] = 0.0
        ends[later[pair] + 1] += 1
    for j in range(len(packed)):
        ends[j + 1] += ends[j]

    for chunk in range(n_chunks):
        for j in range(len(packed)):
            start, end, table = ends[j], ends[j + 1], code_values(values, j)
            # Decoding hides the wait for the first two partners.
            a = earlier[start] if start < end else j
            b = earlier[start + 1] if start + 1 < end else j
            own = with_a = with_b = singles(0.0)
            for i in range(0, length, LANES):
                x = unpack(packed, (j, (chunk * length + i) >> 2), table)
                x *= load(root_weights, (chunk, i))
                store(tile, (j, i), x)
                own = fma(x, x, own)
                with_a = fma(x, load(tile, (a, i)), with_a)
                with_b = fma(x, load(tile, (b, i)), with_b)
            squares[j] += total(own)
            if start < end:
                out[start] += total(with_a)
            if start + 1 < end:
                out[start + 1] += total(with_b)
            for pair in range(start + 2, end, 4):
                a = earlier[pair]
                b = earlier[pair + 1] if pair + 1 < end else j
                c = earlier[pair + 2] if pair + 2 < end else j
                d = earlier[pair + 3] if pair + 3 < end else j
                with_a = with_b = with_c = with_d = singles(0.0)
                for i in range(0, length, LANES):
                    x = load(tile, (j, i))
                    with_a = fma(x, load(tile, (a, i)), with_a)
                    with_b = fma(x, load(tile, (b, i)), with_b)
                    with_c = fma(x, load(tile, (c, i)), with_c)
                    with_d = fma(x, load(tile, (d, i)), with_d)
                sums = total(with_a), total(with_b), total(with_c), total(with_d)
                for k in range(min(4, end - pair)):
                    out[pair + k] += sums[k]

    for j in range(len(packed)):
        fitted = 0.0
        for column in range(fits.shape[1]):
            fitted += fits[j, column] ** 2
        squares[j] = max(squares[j] - fitted, 1e-300)
    for pair in range(len(later)):
        i, j = earlier[pair], later[pair]
        fitted = 0.0
        for column in range(fits.shape[1]):
            fitted += fits[i, column] * fits[j, column]
        r = (out[pair] - fitted) / (math.sqrt(squares[i]) * math.sqrt(squares[j]))
        out[pair] = max(-1.0, min(1.0, r))
