"""Small stand-ins for variants, whose correlations can be counted in bits.

A sketch has at most 2,048 entries of −1, 0 or 1, held as a plane of non-zeros and a plane of signs.
For most variants they are the genotypes, less 1, of a fixed random subsample. A variant too rare to
show in that has all its carriers folded into the entries with random signs instead. Sketches only
choose which predecessors to look at: the correlations that count are exact.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.compiled.arrays import round_up
from fwerapprox.compiled.jit import Bytes2, Ints1, Ints2, Singles2, Words2, helper, inlined, kernel
from fwerapprox.compiled.simd import load_word, popcount, store
from fwerapprox.genotypes.layouts import MISSING
from fwerapprox.genotypes.packed import LOW_BITS, packed_rows
from fwerapprox.genotypes.stored import StoredTile

ENTRIES = 2048
_FEWEST_CARRIERS = 12  # expected in the subsample; below this a variant is folded


@dataclass(frozen=True)
class Sketcher:
    n_samples: int
    chosen: NDArray | None  # the subsample, if there is one
    slots: NDArray  # for each sample, twice its entry plus its sign

    @classmethod
    def of(cls, sample_order: NDArray) -> "Sketcher":
        """Choices follow the study's sorted samples, never the file's order or the seed."""
        n = len(sample_order)
        rng = np.random.default_rng(0)
        rank, signs = rng.permutation(n)[sample_order], rng.integers(2, size=n)[sample_order]
        chosen = np.argsort(rank)[:ENTRIES] if n > ENTRIES else None
        return cls(n, chosen, 2 * (rank % ENTRIES) + signs)

    @property
    def n_words(self) -> int:
        return 2 * round_up(min(self.n_samples, ENTRIES), 256) // 64

    def sketch(self, tile: StoredTile, rows: NDArray) -> tuple[NDArray, NDArray]:
        """[variant, word] planes, and [variant] means and scales that make dots correlations."""
        calls = tile.as_calls()
        packed, values, counts = calls.codes, calls.values, calls.counts
        subsample = packed
        if self.chosen is not None:
            subsample = packed_rows("subsample", len(packed), ENTRIES)
            _take_samples(packed, self.chosen, subsample)
        words = np.zeros((len(rows), self.n_words), np.uint64)
        moments = np.empty((len(rows), 2), np.float32)
        _sketch(packed, subsample, rows, values, counts, self.slots, words, moments)
        return words, moments


@kernel
def _take_samples(packed: Bytes2, chosen: Ints1, out: Bytes2) -> None:
    """Scattered samples of each row. Four rows go together, to share the work on the places."""
    last, three = len(packed) - 1, np.uint64(3)
    for a in range(0, len(packed), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        for first in range(0, ENTRIES, 32):
            of_a = of_b = of_c = of_d = np.uint64(0)
            for k in range(32):
                sample, place = np.uint64(chosen[np.uint64(first + k)]), np.uint64(2 * k)
                at, shift = sample >> np.uint64(2), np.uint64(2) * (sample & three)
                of_a |= (packed[np.uint64(a), at] >> shift & three) << place
                of_b |= (packed[np.uint64(b), at] >> shift & three) << place
                of_c |= (packed[np.uint64(c), at] >> shift & three) << place
                of_d |= (packed[np.uint64(d), at] >> shift & three) << place
            for row, word in ((a, of_a), (b, of_b), (c, of_c), (d, of_d)):
                store(out, (row, first >> 2), word)


@inlined
def _having(word: np.uint64, code: int) -> np.uint64:
    """The low bit of each sample that has `code`."""
    same = ~(word ^ LOW_BITS * np.uint64(code))
    return same & same >> np.uint64(1) & LOW_BITS


@helper
def _copy(subsample: Bytes2, row: int, entries: int, levels: Ints1, words: Words2, k: int) -> None:
    plane = words.shape[1] // 2
    for at in range(0, entries, 32):
        word = load_word(subsample, (row, at >> 2))
        present = LOW_BITS >> np.uint64(2 * max(0, at + 32 - entries))
        shift = np.uint64(at >> 5 & 1)  # Two words of codes interleave into one of a plane.
        for code in range(4):
            found = (_having(word, code) & present) << shift
            if levels[code] != 0:
                words[k, at >> 6] |= found
            if levels[code] < 0:
                words[k, plane + (at >> 6)] |= found


@helper
def _fold(packed: Bytes2, row: int, levels: Ints1, slots: Ints1, sums: Ints1) -> None:
    sums[:] = 0
    for at in range(0, len(slots), 32):
        word = load_word(packed, (row, at >> 2))
        carriers = np.uint64(0)
        for code in range(4):
            if levels[code] != 0:
                carriers |= _having(word, code)
        while carriers:
            rest = carriers & (carriers - np.uint64(1))
            sample = at + popcount((carriers ^ rest) - np.uint64(1)) // 2
            if sample < len(slots):
                sums[slots[sample] >> 1] += 1 - 2 * (slots[sample] & 1)
            carriers = rest


@kernel
def _sketch(
    packed: Bytes2,
    subsample: Bytes2,
    rows: Ints1,
    values: Singles2,
    counts: Ints2,
    slots: Ints1,
    words: Words2,
    moments: Singles2,
) -> None:
    n, plane = len(slots), words.shape[1] // 2
    entries = min(n, ENTRIES)
    levels, sums = np.empty(4, np.int64), np.empty(ENTRIES, np.int64)
    for k in range(len(rows)):
        row = rows[k]
        commonest = 0
        for code in range(4):
            # Code 3 is coded 0 in every model. A missing genotype takes the level nearest its mean.
            levels[code] = np.rint(values[row, code] - values[row, 3] - 1)
            if code != MISSING and counts[row, code] > counts[row, commonest]:
                commonest = code
        usual, carriers = levels[commonest], 0
        for code in range(4):
            carriers += counts[row, code] * (levels[code] != usual)
        folded = n > ENTRIES and carriers * ENTRIES < _FEWEST_CARRIERS * n
        if folded:
            for code in range(4):
                levels[code] = levels[code] != usual
            _fold(packed, row, levels, slots, sums)
            # As in the other kind, the sign follows the effect allele.
            direction = -1 if values[row, commonest] > 0 else 1
            for entry in range(ENTRIES):
                words[k, entry >> 6] |= np.uint64(sums[entry] != 0) << np.uint64(entry & 63)
                negative = np.uint64(direction * sums[entry] < 0)
                words[k, plane + (entry >> 6)] |= negative << np.uint64(entry & 63)
        else:
            _copy(subsample, row, entries, levels, words, k)
        nonzero, minus = 0, 0
        for w in range(plane):
            nonzero += popcount(words[k, w])
            minus += popcount(words[k, plane + w])
        mean = (nonzero - 2 * minus) / math.sqrt(entries)
        spread = nonzero - mean * mean
        moments[k, 0], moments[k, 1] = mean, 1 / math.sqrt(spread) if spread > 0.25 else 0.0
