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
from fwerapprox.genotypes.coding import OK
from fwerapprox.genotypes.sketch import Sketcher
from fwerapprox.genotypes.source import Source
from fwerapprox.options import Settings
from fwerapprox.parallel import Turn, Workers, turns
from fwerapprox.scan.blocks import Block
from fwerapprox.scan.columns import Columns, make_columns
from fwerapprox.scan.history import History
from fwerapprox.scan.screening import TAKE_ALL
from fwerapprox.scan.tiles import Links, VariantRows, link_tile, make_markers, score_tile, tile_size

_DRAW_CELLS = 1 << 22  # draws × samples, or draws × remembered markers, held in one pass
_MARKER_DRAWS = 60_000  # draws × variants that reach the target error on array data
_MOST_PASSES = 40
KEPT_LINKS = 48 << 20  # bytes


def most_draws(n_samples: int, remembered: int) -> int:
    return max(2, min(256, _DRAW_CELLS // max(n_samples, remembered) // GROUPS)) * GROUPS


@dataclass(frozen=True)
class _Pass:
    """One trip along a block. Trip 0 gives the rows; later ones only add draws."""

    number: int
    block: Block
    orders: NDArray
    trip: int
    columns: Columns
    history: History


@dataclass(frozen=True)
class _Task:
    along: _Pass
    places: slice  # in the block's rows
    turn: Turn  # to add its markers to the history

    @property
    def is_last(self) -> bool:
        return self.places.stop >= len(self.along.block.rows)


@dataclass(frozen=True)
class _Done:
    task: _Task
    results: VariantRows | None
    links: Links
    sampled: NDArray


class Scanner:
    """Scans blocks under one null model. `tail` is None when there is no trait."""

    def __init__(
        self, source: Source, model: NullModel, tail: str | None, settings: Settings
    ) -> None:
        self._source, self._settings, self._size = source, settings, tile_size(model.n_samples)
        order = source.sample_order
        self._p_values = None if tail is None else PValues(tail, [model.reordered(order)])
        self._sketcher = Sketcher.of(order)
        # A further pass is several times quicker with the links of the first. They are kept for
        # each block that fits, and change no result.
        self._links: dict[int, list[Links]] = {}
        self._columns = functools.lru_cache(maxsize=2)(
            lambda n_draws, trip: make_columns(model, order, n_draws, settings.seed, trip)
        )

    def scan(
        self, blocks: Sequence[Block], workers: Workers, emit: Callable[[int, VariantRows], None]
    ) -> list[BlockSums]:
        """Scan each block's rows in the order given, and pass each tile's results to `emit`.

        A block's sums depend on its own variants alone. One whose LD leaves too few tests for its
        draws to reach the target error is read again, with fresh draws.
        """
        wanted = {k: _MARKER_DRAWS // max(len(each.rows), 1) for k, each in enumerate(blocks)}
        sums: dict[int, BlockSums] = {}
        for trip in range(_MOST_PASSES):
            # Later trips go by their number of draws, so that blocks can share them.
            plans, wanted = sorted(wanted.items(), key=lambda plan: plan[1] * trip), {}
            passes = (self._plan(k, blocks[k], trip, draws) for k, draws in plans)
            for k, new, links in self._run(passes, workers, emit):
                sums[k] = sums[k].with_more_draws(new) if trip else new
                if lacking := sums[k].draws_lacking():
                    wanted[k] = lacking
                    self._links |= {k: links} if links else {}
                else:
                    self._links.pop(k, None)
        return list(sums.values())

    def _plan(self, number: int, block: Block, trip: int, n_draws: int) -> _Pass:
        orders, size = ladder(self._settings.order, block.longest), len(block.rows)
        history = History(max(orders, default=3), size)
        if len(orders) == 0:
            return _Pass(number, block, orders, trip, self._columns(0, 0), history)
        most = most_draws(self._source.n_samples, History.capacity(orders[-1], size))
        n_draws = min(round_up(max(n_draws, 1), GROUPS), most)
        return _Pass(number, block, orders, trip, self._columns(n_draws, trip), history)

    def _run(
        self, passes: Iterable[_Pass], workers: Workers, emit: Callable[[int, VariantRows], None]
    ) -> Iterator[tuple[int, BlockSums, list[Links]]]:
        tasks = (
            _Task(each, slice(at, at + self._size), turn)
            for each in passes
            for at, turn in zip(
                range(0, max(len(each.block.rows), 1), self._size), turns(), strict=False
            )
        )
        kept: list[Links] = []
        for done in workers.map(self._work, tasks):
            along, links = done.task.along, done.links
            if done.task.places.start == 0:
                exact, sampled, kept, tested = np.zeros(()), np.zeros(()), [], 0
                room = KEPT_LINKS - sum(old.nbytes for own in self._links.values() for old in own)
            exact, sampled, room = exact + links.exact, sampled + done.sampled, room - links.nbytes
            kept, tested = [*kept, links] if room > 0 else [], tested + len(links.members)
            if done.results is not None:
                emit(along.number, done.results)
            if done.task.is_last:
                sums = BlockSums(tested, exact, along.orders, sampled, along.columns.n_draws)
                yield along.number, sums, kept

    def _work(self, task: _Task) -> _Done:
        with task.turn:
            kept = self._links.get(task.along.number)
            if kept is None:
                return self._analyse(task)
            along, links = task.along, kept[task.places.start // self._size]
            markers = links.redraw(self._source, along.columns)
            window = task.turn.take(along.history.append, markers, links.members)
            return _Done(task, None, links, links.sample(window, along.columns, along.orders))

    def _analyse(self, task: _Task) -> _Done:
        along, columns = task.along, task.along.columns
        rows, size = along.block.rows[task.places], len(along.block.rows)
        coded = self._source.code(rows, self._settings)
        p_values = None if along.trip else self._p_values
        results, products = score_tile(coded, rows, columns, p_values)
        sketcher = self._sketcher if len(along.orders) and size > TAKE_ALL else None
        markers = make_markers(coded, rows, products, sketcher)
        members = along.block.members(task.places.start + products.rows)
        window = task.turn.take(along.history.append, markers, members)
        links = link_tile(self._source, window, products, columns, along.orders, size)
        results["r_prev"][results.status == OK] = links.r_prev
        results["share"][results.status == OK] = links.shares[:, int(self._settings.order != 2)]
        sampled = links.sample(window, columns, along.orders)
        return _Done(task, None if along.trip else results, links, sampled)
