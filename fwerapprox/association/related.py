"""The whitening of related samples, whose correlation is R = h²K + (1 − h²)I.

A = R^(−1/2) · diag(√weights). The symmetric root keeps the samples' own coordinates, which the
permutation tail needs: residuals in the eigenvectors' frame always look normal.
"""

import threading
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.kinship import Kinship
from fwerapprox.association.whitening import Whitening
from fwerapprox.compiled.arrays import scratch
from fwerapprox.compiled.jit import Ints1, Places1, Singles1, Singles2, kernel
from fwerapprox.genotypes.layouts import padded_length
from fwerapprox.genotypes.tile import Tile

_building = threading.Lock()
_ROWS = 4


@dataclass(frozen=True)
class RelatedWhitening(Whitening):
    kinship: Kinship
    h2: float
    order: NDArray | None = None  # each sample's place in the kinship, if not its own
    _made: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def spectrum(self) -> NDArray:
        """The eigenvalues of R."""
        return self.h2 * self.kinship.values + (1 - self.h2)

    def power(self, rows: NDArray, exponent: float) -> NDArray:
        return self.powers(rows, [exponent])[0]

    def powers(self, rows: NDArray, exponents: list[float]) -> list[NDArray]:
        """R^exponent times each row."""
        if self.order is not None:
            rows, given = np.empty_like(rows), rows
            rows[..., self.order] = given
        rotated = self.kinship.rotate(rows)
        found = [self.kinship.unrotate(rotated * self.spectrum**each) for each in exponents]
        return found if self.order is None else [each[..., self.order] for each in found]

    def apply(self, rows: NDArray) -> NDArray:
        return self.power(super().apply(rows), -0.5)

    def adjoint(self, rows: NDArray) -> NDArray:
        return super().adjoint(self.power(rows, -0.5))

    @property
    def pair_weights(self) -> NDArray:
        return np.ones(len(self.weights))

    @property
    def is_even(self) -> bool:
        return False

    def coupled(self, tile: Tile, rows: NDArray) -> tuple[Tile, NDArray]:
        """AᵀA times each variant. Its partners in the pairs can then stay as they are stored."""
        with _building:
            if "precision" not in self._made:
                self._made["precision"] = self._precision()
        precision = self._made["precision"]
        out = scratch("coupled", (len(rows), padded_length(tile.n_samples)), np.float32)
        if self.kinship.is_dense:
            np.matmul(tile.dense(rows, "rows").codes, precision, out=out)
        else:
            for at in range(0, len(rows), _ROWS):
                own = tile.dense(rows[at : at + _ROWS], "rows").codes
                _times_sparse(own, out[at : at + _ROWS], *precision)
        return Tile(out, tile.n_samples, tile.values[rows]), np.arange(len(rows))

    def reordered(self, order: NDArray) -> Self:
        """The same order gives the same object, so that its precision matrix is built once."""
        if order.tobytes() not in self._made:
            places = order if self.order is None else self.order[order]
            own = replace(self, weights=self.weights[order], order=places, _made={})
            self._made[order.tobytes()] = own
        return self._made[order.tobytes()]

    def _precision(self) -> Any:
        n, length = len(self.weights), padded_length(len(self.weights))
        order = np.arange(n) if self.order is None else self.order
        if self.kinship.is_dense:
            half = np.zeros((length, n), np.float32)
            np.take(self.kinship.vectors, order, axis=0, out=half[:n], mode="clip")
            half[:n] *= np.sqrt(self.weights, dtype=np.float32)[:, None]
            half *= (self.spectrum**-0.5).astype(np.float32)
            return half @ half.T
        half = self.kinship.vectors[order] * np.sqrt(self.weights)[:, None] * self.spectrum**-0.5
        whole = (half @ half.T).tocsr().astype(np.float32)
        diagonal = np.pad(whole.diagonal(), (0, length - n))
        whole.setdiag(0)
        whole.eliminate_zeros()
        related = np.flatnonzero(np.diff(whole.indptr))
        ends = whole.indptr[related + 1].astype(np.int64)
        return diagonal, related, ends, whole.indices.astype(np.uint32), whole.data


@kernel
def _times_sparse(
    rows: Singles2,
    out: Singles2,
    diagonal: Singles1,
    related: Ints1,
    ends: Ints1,
    relatives: Places1,
    entries: Singles1,
) -> None:
    """Up to four rows share each look at the matrix."""
    last = len(rows) - 1
    for k in range(len(rows)):
        row, into = rows[k], out[k]
        for i in range(len(diagonal)):
            into[i] = row[i] * diagonal[i]
    a, b, c, d = rows[0], rows[min(1, last)], rows[min(2, last)], rows[last]
    at = np.uint64(0)
    for k in range(len(related)):
        of_a = of_b = of_c = of_d = np.float32(0)
        while at < np.uint64(ends[k]):
            other, entry = relatives[at], entries[at]
            of_a, of_b = of_a + entry * a[other], of_b + entry * b[other]
            of_c, of_d = of_c + entry * c[other], of_d + entry * d[other]
            at += np.uint64(1)
        own = np.uint64(related[k])
        out[0, own] += of_a
        if last > 0:
            out[1, own] += of_b
        if last > 1:
            out[2, own] += of_c
        if last > 2:
            out[3, own] += of_d
