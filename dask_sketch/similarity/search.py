"""One search for similar rows, and its three answers: all pairs, their groups, or the rows to keep.

Exact copies are found by their digests, and one of them stands for all. Those rows are given
*ranks*: first the rows of `against`, and then those of the data, best first. A row looks only for
partners that rank before it. In a crowd it lists a few in each round, and it looks further only
while the answer still depends on it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from dask_sketch.kernels.buckets import DROPPED, KEPT, UNDECIDED, settle
from dask_sketch.similarity.banding import Banding
from dask_sketch.similarity.candidates import Scorer, first_pass
from dask_sketch.similarity.corpus import Corpus
from dask_sketch.similarity.crowds import Crowd, Windows
from dask_sketch.similarity.metrics import ROUNDING, Containment, Metric
from dask_sketch.similarity.pairs import Allowance, distinct, pack, unpack
from dask_sketch.similarity.vectors import Vectors
from dask_sketch.similarity.verification import similarities

ROUND_PAIRS = 2**23  # candidates in one round, unless a row would get fewer than FEWEST_PARTNERS
FEWEST_PARTNERS = 4  # that a row may list in one round
_GROWTH = 8  # of the partners that a row lists, from one round to the next


def _ranges(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each `(i, j)` with `j < lengths[i]`, in order."""
    outer = np.repeat(np.arange(len(lengths)), lengths)
    return outer, np.arange(len(outer)) - (np.cumsum(lengths) - lengths)[outer]


class Search:
    """Making one runs the first pass. Then call one of `pairs`, `groups` and `kept`.

    Without `within`, the rows of the data are compared only with those of `against`.
    """

    def __init__(
        self,
        corpus: Corpus,
        metric: Metric,
        threshold: float,
        recall: float,
        *,
        within: bool,
        scorer: Scorer | None = None,
    ) -> None:
        self.banding = None
        if not isinstance(metric, Containment):
            self.banding = Banding.plan(metric, threshold, recall)
        self.survey, self._candidates = first_pass(corpus, metric, self.banding, scorer)
        self._crowd: Crowd | Vectors
        if self.survey.width is None:
            load = self._candidates.load
            self._crowd = Crowd(corpus, self.survey, metric, threshold, self.banding, load)
        else:
            self._crowd = Vectors(corpus, self.survey, metric, threshold, recall)
        self._corpus, self._metric = corpus, metric
        self._threshold, self._within = threshold, within

    def _begin(self, order: np.ndarray) -> None:
        """Rank the rows. `order` has those of the data, best first."""
        survey, candidates, within = self.survey, self._candidates, self._within
        # For each row its rank, or -1 if it is empty; for each rank the row that stands for it.
        self._rank_of = np.full(len(survey.sizes), -1, np.int32)
        self._row_of = np.zeros(0, np.int32)
        self._add_ranks(np.arange(survey.n_data, len(survey.sizes)))
        self._n_against = len(self._row_of)
        self._add_ranks(order)

        ranks = np.arange(len(self._row_of), dtype=np.int32)
        self._crowded = np.zeros(len(ranks), bool)
        self._crowded[self._rank_of[candidates.crowded]] = True
        # A row has yet to look at the crowded rows whose ranks are from its start to its stop.
        self._starts = np.zeros_like(ranks)
        self._stops = ranks if within else np.full_like(ranks, self._n_against)
        self._stops[: self._n_against] = 0
        first, second = (self._rank_of[side] for side in unpack(candidates.pairs))
        later, earlier = np.maximum(first, second), np.minimum(first, second)
        both_crowded = self._crowded[later] & self._crowded[earlier]
        self._listed = distinct(
            pack(later, earlier)[(earlier < self._stops[later]) & ~both_crowded]
        )

    def _add_ranks(self, rows: np.ndarray) -> None:
        """Rank `rows` in their order. A copy gets the rank of its first occurrence."""
        rows = rows[self.survey.sizes[rows] > 0]
        digests = self.survey.digests[rows]
        _, firsts, which = np.unique(digests, return_index=True, return_inverse=True)
        is_first = np.zeros(len(rows), bool)
        is_first[firsts] = True
        ranks = np.cumsum(is_first, dtype=np.int32) + (len(self._row_of) - 1)
        self._rank_of[rows] = ranks[firsts][which]
        self._row_of = np.concatenate([self._row_of, rows[is_first].astype(np.int32)])

    def _looking(self) -> np.ndarray:
        """Which ranks may have partners that they have not listed."""
        first_crowded = np.argmax(self._crowded) if self._crowded.any() else 0
        return self._crowded & (np.maximum(self._starts, first_crowded) < self._stops)

    def _next_candidates(self, most: int) -> np.ndarray:
        """The next `most` plausible partners of each row that is looking."""
        looking = self._looking()
        if not looking.any():
            return np.zeros(0, np.int64)
        most = max(min(most, ROUND_PAIRS // int(looking.sum())), FEWEST_PARTNERS)
        in_play = self._crowded.copy()
        in_play[self._stops[looking].max() :] = False
        ranks = np.flatnonzero(in_play | looking)
        ranks = ranks[np.argsort(self._row_of[ranks])]
        windows = Windows(self._row_of[ranks], ranks, self._starts[ranks], self._stops[ranks])
        pairs = self._crowd.partners(windows, most)
        later, earlier = unpack(pairs)
        # A row that listed all the partners it might goes on after the last. The others are done.
        n_listed = np.bincount(later, minlength=len(self._stops))
        unfinished = np.flatnonzero(n_listed == most)
        last_partners = earlier[np.cumsum(n_listed)[unfinished] - 1]
        self._starts = self._stops.copy()
        self._starts[unfinished] = last_partners + 1
        return pairs

    def _round(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """More similar pairs, each of a rank and an earlier one, and their similarities."""
        pairs = np.concatenate([self._next_candidates(most), self._listed])
        n_of_crowd, self._listed = len(pairs) - len(self._listed), self._listed[:0]
        rows = pack(*(self._row_of[side] for side in unpack(pairs)))
        exact = similarities(self._corpus, self.survey, self._metric, rows)
        close = exact >= self._threshold - ROUNDING
        self._crowd.note_false(int((~close[:n_of_crowd]).sum()))
        return pairs[close], exact[close]

    def _rounds(self, most: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Rounds until no row is looking. The caller may narrow the search between two of them."""
        while len(self._listed) or self._looking().any():
            yield self._round(most)
            most = min(most * _GROWTH, ROUND_PAIRS)

    def pairs(self, allowance: Allowance) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two rows of every similar pair, the lower first and sorted, and their similarity."""
        self._begin(np.arange(self.survey.n_data))
        rows = np.argsort(self._rank_of, kind="stable")[np.count_nonzero(self._rank_of < 0) :]
        copies = np.bincount(self._rank_of[rows], minlength=len(self._row_of))
        firsts = np.cumsum(copies) - copies  # of each rank, in `rows`
        among_copies = _ranges(copies)[1] * self._within  # each is paired with the ones before it
        count = int(among_copies.sum())
        allowance.check(count)
        found, exact = [np.zeros(0, np.int64)], [np.zeros(0)]
        for some, values in self._rounds(ROUND_PAIRS):
            later, earlier = unpack(some)
            count += int((copies[later] * copies[earlier]).sum())
            allowance.check(count)
            found.append(some)
            exact.append(values)

        # A pair of ranks stands for every copy of the one with every copy of the other.
        later, earlier = unpack(np.concatenate(found))
        pair, number = _ranges(copies[later] * copies[earlier])
        one, other = np.divmod(number, copies[earlier][pair])
        copy, back = _ranges(among_copies)
        first = rows[np.concatenate([firsts[later][pair] + one, copy])]
        second = rows[np.concatenate([firsts[earlier][pair] + other, copy - back - 1])]
        values = np.concatenate([np.concatenate(exact)[pair], np.ones(len(copy))])
        pairs = pack(np.minimum(first, second), np.maximum(first, second))
        order = np.argsort(pairs)
        return *unpack(pairs[order]), values[order]

    def groups(self) -> np.ndarray:
        """For each row, a label that it shares with all that pairs connect it to; -1 if empty."""
        self._begin(np.arange(self.survey.n_data))
        count = len(self._row_of)
        labels, n_connected_before = np.arange(count), 0.0
        for some, _ in self._rounds(FEWEST_PARTNERS):
            ends = tuple(labels[side] for side in unpack(some))
            links = scipy.sparse.coo_array((np.ones(len(some), bool), ends), (count, count))
            labels = connected_components(links, directed=False)[1][labels]
            sizes = np.bincount(labels[self._crowded], minlength=count).astype(float)
            n_connected = sizes @ (sizes - 1)  # pairs of crowded rows that need no comparison
            # Starting again repeats what has been looked at. It pays if the groups have grown
            # much, or if the rows of groups that have just been joined keep finding each other.
            pays = n_connected > 2 * n_connected_before or len(some) > sizes.sum()
            if pays and self._looking().any():
                n_connected_before = n_connected
                labels = self._rank_by_group(labels, sizes)
        return np.append(labels, -1)[self._rank_of]  # the rank -1 picks the added label

    def _rank_by_group(self, labels: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Rank the largest groups first, and let rows look only at the groups before their own."""
        order = np.lexsort((labels, -sizes[labels]))
        new_ranks = np.full(len(order) + 1, -1, np.int32)
        new_ranks[order] = np.arange(len(order))
        self._rank_of = new_ranks[self._rank_of]
        self._row_of, self._crowded = self._row_of[order], self._crowded[order]
        labels = labels[order]
        begins = np.diff(labels, prepend=-1) != 0
        self._stops = np.maximum.accumulate(np.where(begins, np.arange(len(order)), 0))
        self._starts = np.zeros_like(self._stops)
        return labels

    def kept(self, order: np.ndarray) -> np.ndarray:
        """For each row of the data, whether no kept row before it in `order` is similar to it."""
        self._begin(order)
        states = np.full(len(self._row_of), UNDECIDED, np.int8)
        pairs = np.zeros(0, np.int64)
        for some, _ in self._rounds(FEWEST_PARTNERS):
            pairs = np.sort(np.concatenate([pairs, some]))
            settle(pairs, ~self._looking(), states)
            later, earlier = unpack(pairs)
            pairs = pairs[(states[later] == UNDECIDED) & (states[earlier] != DROPPED)]
            self._crowded &= states != DROPPED
        settle(pairs, np.ones(len(states), bool), states)

        ranks = self._rank_of[: self.survey.n_data]
        present = np.flatnonzero(ranks >= 0)
        keep = np.ones(len(ranks), bool)
        keep[present] = states[ranks[present]] == KEPT
        if self._within:  # of exact copies, only the one that stands for them stays
            keep[present] &= self._row_of[ranks[present]] == present
        return keep
