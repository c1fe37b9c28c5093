"""The two steps that a worker takes with a tile of variants: score it, and link it to its past."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.families import GAUSSIAN
from fwerapprox.association.pvalues import Genotypes, PValues, effect_sizes
from fwerapprox.fwer.low_order import low_order_sums
from fwerapprox.fwer.sampler import sampled_sums
from fwerapprox.options import Settings
from fwerapprox.scan.coding import OK, STATUS, code_variants
from fwerapprox.scan.columns import Columns
from fwerapprox.scan.correlations import correlate
from fwerapprox.scan.history import Markers, Window
from fwerapprox.scan.packed import decode
from fwerapprox.scan.scores import dot_products, multiply
from fwerapprox.scan.screening import Predecessors, screen
from fwerapprox.scan.sketch import Sketcher
from fwerapprox.scan.sources import GenotypeSource

STATISTICS = ("effect_allele_freq", "n_called", "beta", "se", "z", "log_p", "r_prev", "share")


def tile_size(n_samples: int) -> int:
    """Variants in a tile. It depends on n alone, so threads and memory cannot change a result."""
    return 2048 if n_samples <= 4096 else 512 if n_samples <= 65_536 else 128


@dataclass(frozen=True)
class VariantRows:
    """Results for some variants. What a variant lacks is NaN."""

    rows: NDArray
    status: NDArray
    statistics: NDArray  # [STATISTICS, variant]
    solver_failures: int = 0

    @classmethod
    def untested(cls, rows: NDArray, status: str) -> "VariantRows":
        codes = np.full(len(rows), STATUS[status], np.int8)
        return cls(rows, codes, np.full((len(STATISTICS), len(rows)), np.nan))

    @classmethod
    def join(cls, parts: list["VariantRows"]) -> "VariantRows":
        return cls(
            np.concatenate([part.rows for part in parts]),
            np.concatenate([part.status for part in parts]),
            np.concatenate([part.statistics for part in parts], axis=1),
            sum(part.solver_failures for part in parts),
        )

    def __getitem__(self, name: str) -> NDArray:
        return self.statistics[STATISTICS.index(name)]


def score_tile(
    source: GenotypeSource,
    rows: NDArray,
    columns: Columns,
    settings: Settings,
    p_values: PValues | None,
    sketcher: Sketcher | None,
) -> tuple[VariantRows, Markers]:
    n = columns.model.n_samples
    packed = source.read(rows)
    coded = code_variants(packed, n, settings, source.ploidy.of(rows))
    candidates = np.flatnonzero(coded.status == OK)
    products = multiply(packed, candidates, coded.values, columns)
    own = products.variances > 0
    coded.status[candidates[~own]] = STATUS["collinear"]
    tested, variances = candidates[own], products.variances[own]

    statistics = np.full((len(STATISTICS), len(rows)), np.nan)
    statistics[:2] = coded.frequency, coded.n_called
    failures = 0
    if p_values is not None:
        finer = products.variances
        if columns.model.family is GAUSSIAN:
            finer = products.unweighted_variances(
                coded.values[candidates], coded.counts[candidates]
            )
        z, beta, se = effect_sizes(columns.model, products.scores[own], finer[own])
        genotypes = Genotypes(
            coded.values, coded.counts, lambda some: decode(packed, some, coded.values, n, "tail")
        )
        log_p, failures = p_values.log_p(z, genotypes, tested)
        statistics[2:6, tested] = beta, se, z, log_p

    words, moments = np.empty((len(tested), 0), np.uint64), np.empty((len(tested), 0), np.float32)
    if sketcher is not None:
        words, moments = sketcher.sketch(packed, tested, coded.values, coded.counts)
    scale = 1 / np.sqrt(variances)
    markers = Markers(
        rows=rows[tested],
        values=coded.values[tested],
        fits=products.fits[own],
        scales=np.stack([scale, np.sqrt(products.squares[own]) * scale], axis=1),
        draws=(products.draws[own] * scale[:, None]).astype(np.float32),
        words=words.T,
        moments=moments.T,
    )
    return VariantRows(rows, coded.status, statistics, failures), markers


@dataclass(frozen=True)
class Links:
    """A tile's markers with their chosen predecessors. Nothing here depends on the draws."""

    chosen: Predecessors
    correlations: NDArray
    r_prev: NDArray
    exact: NDArray  # see BlockSums
    shares: NDArray  # see low_order_sums
    members: NDArray
    markers: Markers  # with no more than `redraw` needs

    @property
    def nbytes(self) -> int:
        arrays = self.correlations, self.chosen.lags, self.r_prev, self.chosen.starts, self.shares
        return sum(each.nbytes for each in (*arrays, *self.markers.by_marker()))

    def redraw(self, source: GenotypeSource, columns: Columns) -> Markers:
        """The markers with the very draws that `score_tile` would give, for less work."""
        own = self.markers
        draws = dot_products(source.read(own.rows), own.values, columns.factors, columns.n_draws)
        return replace(own, draws=(draws * own.scales[:, :1]).astype(np.float32))

    def sample(self, window: Window, columns: Columns, orders: NDArray) -> NDArray:
        return sampled_sums(
            draws=window.markers.draws,
            first=window.first,
            ordinal=window.ordinal,
            starts=self.chosen.starts,
            lags=self.chosen.lags,
            correlations=self.correlations,
            orders=orders,
            radii=columns.radii,
        )


def link_tile(
    source: GenotypeSource, window: Window, columns: Columns, orders: NDArray, n_variants: int
) -> Links:
    chosen = screen(window, orders, n_variants)
    counts = np.diff(chosen.starts)
    later = np.repeat(np.arange(window.first, window.end), counts)
    earlier = later - chosen.lags
    # The first marker's order-3 window also needs the correlation of the two before it.
    lead = int(len(later) > 0 and window.depths[0] >= 2)
    if lead:
        later, earlier = np.append(window.first - 1, later), np.append(window.first - 2, earlier)
    most_rows = 2 * tile_size(columns.model.n_samples)
    r = correlate(source, columns, window.markers, later, earlier, most_rows)
    before, r = r[0] if lead else 0.0, r[lead:]

    near = np.zeros((2, len(counts)))
    for lag in range(2):
        near[lag, counts > lag] = r[chosen.starts[:-1][counts > lag] + lag]
    previous = np.append(before, near[0])[:-1] * (window.depths >= 2)
    exact, shares = low_order_sums(near[0], near[1], previous, window.depths)
    r_prev = np.where(counts > 0, near[0], np.nan)
    return Links(chosen, r, r_prev, exact, shares, window.members, window.bare())
