"""The streaming scan: tiles flow through the workers, across chromosomes, without a pause."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fwerapprox.association.null_model import NullModel
from fwerapprox.association.pvalues import PValues
from fwerapprox.compiled.arrays import round_up
from fwerapprox.fwer.block import BlockSums, ladder
from fwerapprox.fwer.sampler import GROUPS
from fwerapprox.options import Settings
from fwerapprox.parallel import Workers
from fwerapprox.scan.blocks import Block
from fwerapprox.scan.coding import OK
from fwerapprox.scan.columns import Columns, make_columns
from fwerapprox.scan.history import History, Markers, Window
from fwerapprox.scan.screening import TAKE_ALL
from fwerapprox.scan.sketch import Sketcher
from fwerapprox.scan.sources import GenotypeSource
from fwerapprox.scan.tiles import Links, VariantRows, link_tile, score_tile, tile_size

_DRAW_CELLS = 1 << 22  # draws × samples, or draws × remembered markers, held in one pass
_MARKER_DRAWS = 60_000  # draws × variants that reach the target error on array data
_MOST_PASSES = 40
KEPT_LINKS = 48 << 20  # bytes


def most_draws(n_samples: int, remembered: int) -> int:
    return max(2, min(256, _DRAW_CELLS // max(n_samples, remembered) // GROUPS)) * GROUPS


@dataclass(frozen=True)
class _Pass:
    """One trip along a chromosome. Turn 0 gives the rows; later ones only add draws."""

    number: int
    block: Block
    orders: NDArray
    turn: int
    columns: Columns

    @property
    def rows(self) -> NDArray:
        return self.block.rows


class Scanner:
    """Scans chromosomes under one null model. `tail` is None when there is no trait."""

    def __init__(
        self, source: GenotypeSource, model: NullModel, tail: str | None, settings: Settings
    ) -> None:
        self._source, self._settings, self._n_samples = source, settings, model.n_samples
        order = source.sample_order
        self._p_values = None if tail is None else PValues(tail, [model.reordered(order)])
        self._sketcher = Sketcher.of(order)
        # A further pass is several times quicker with the links of the first. They are kept for
        # each chromosome that fits, and change no result.
        self._links: dict[int, list[Links]] = {}
        self._columns = functools.lru_cache(maxsize=2)(
            lambda n_draws, turn: make_columns(model, order, n_draws, settings.seed, turn)
        )

    def scan(
        self,
        blocks: Sequence[Block],
        workers: Workers,
        emit: Callable[[int, VariantRows], None],
    ) -> list[BlockSums]:
        """Scan each chromosome's rows in the order given, and pass each tile's results to `emit`.

        A chromosome's sums depend on its own variants alone. One whose LD leaves too few tests for
        its draws to reach the target error is read again, with fresh draws.
        """
        wanted = {k: _MARKER_DRAWS // max(len(each.rows), 1) for k, each in enumerate(blocks)}
        sums: dict[int, BlockSums] = {}
        for turn in range(_MOST_PASSES):
            # Later turns go by their number of draws, so that chromosomes can share them.
            plans, wanted = sorted(wanted.items(), key=lambda plan: plan[1] * turn), {}
            passes = (self._plan(k, blocks[k], turn, draws) for k, draws in plans)
            for k, new, links in self._run(passes, workers, emit):
                sums[k] = sums[k].with_more_draws(new) if turn else new
                if lacking := sums[k].draws_lacking():
                    wanted[k] = lacking
                    self._links |= {k: links} if links else {}
                else:
                    self._links.pop(k, None)
        return list(sums.values())

    def _plan(self, number: int, block: Block, turn: int, n_draws: int) -> _Pass:
        orders = ladder(self._settings.order, block.longest)
        if len(orders) == 0:
            return _Pass(number, block, orders, turn, self._columns(0, 0))
        most = most_draws(self._n_samples, History.capacity(orders[-1], len(block.rows)))
        n_draws = min(round_up(max(n_draws, 1), GROUPS), most)
        return _Pass(number, block, orders, turn, self._columns(n_draws, turn))

    def _run(
        self, passes: Iterable[_Pass], workers: Workers, emit: Callable[[int, VariantRows], None]
    ) -> Iterator[tuple[int, BlockSums, list[Links]]]:
        size = tile_size(self._n_samples)
        tiles = ((each, at) for each in passes for at in range(0, max(len(each.rows), 1), size))
        kept: list[Links] = []
        scored = self._remember(workers.map(self._score, tiles))
        for each, at, results, window, links, more in workers.map(self._link, scored):
            if at == 0:
                exact, sampled, kept = np.zeros(()), np.zeros(()), []
                room = KEPT_LINKS - sum(old.nbytes for own in self._links.values() for old in own)
            exact, sampled, room = exact + links.exact, sampled + more, room - links.nbytes
            kept = [*kept, links] if room > 0 else []
            if results is not None:
                results["r_prev"][results.status == OK] = links.r_prev
                results["share"][results.status == OK] = links.shares[
                    :, int(self._settings.order != 2)
                ]
                emit(each.number, results)
            if at + size >= len(each.rows):
                tested = window.ordinal + window.end - window.first
                sums = BlockSums(tested, exact, each.orders, sampled, each.columns.n_draws)
                yield each.number, sums, kept

    def _score(self, tile: tuple[_Pass, int]) -> tuple[_Pass, int, VariantRows | None, Markers]:
        each, at = tile
        rows = each.rows[at : at + tile_size(self._n_samples)]
        if links := self._kept(each, at):
            return each, at, None, links.redraw(self._source, each.columns)
        p_values = self._p_values if each.turn == 0 else None
        sketcher = self._sketcher if len(each.orders) and len(each.rows) > TAKE_ALL else None
        results, markers = score_tile(
            self._source, rows, each.columns, self._settings, p_values, sketcher
        )
        return each, at, results if each.turn == 0 else None, markers

    @staticmethod
    def _remember(
        scored: Iterable[tuple[_Pass, int, VariantRows | None, Markers]],
    ) -> Iterator[tuple[_Pass, int, VariantRows | None, Window]]:
        for each, at, results, markers in scored:
            if at == 0:
                history = History(max(each.orders, default=3), len(each.rows))
            own = each.rows[at : at + tile_size(len(each.columns.model.weights))]
            places = at + np.flatnonzero(np.isin(own, markers.rows))
            yield each, at, results, history.append(markers, each.block.members(places))

    def _link(
        self, tile: tuple[_Pass, int, VariantRows | None, Window]
    ) -> tuple[_Pass, int, VariantRows | None, Window, Links, NDArray]:
        each, at, _, window = tile
        links = self._kept(each, at) or link_tile(
            self._source, window, each.columns, each.orders, len(each.rows)
        )
        return *tile, links, links.sample(window, each.columns, each.orders)

    def _kept(self, each: _Pass, at: int) -> Links | None:
        links = self._links.get(each.number)
        return links[at // tile_size(self._n_samples)] if links else None
