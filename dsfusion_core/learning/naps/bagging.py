"""Bags of small randomised trees, with SMOTE inside each bag, compiled and kept as flat arrays.

NAPS grows tens of thousands of such trees, and the libraries' cost for each call outweighs the work.
A bag of 25 trees on 11 features of the UCI arrhythmia table takes 6 ms of CPU time here, and 158 ms with
imbalanced-learn's SMOTE and scikit-learn's ExtraTreeClassifier. Without SMOTE it takes 4 ms against 69 ms.
``scripts/benchmarks/classify.py libraries`` measures this.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dsfusion_core.foundation.compiled import compiled, inlined
from dsfusion_core.foundation.seeds import stable_hash

_LEAF = -1  # in place of a node's feature
_NEIGHBOURS = 5  # SMOTE's usual number
# These are chosen by hand.
_MOST_BAG_ROWS = 1500
_FEWEST_CANDIDATES = 5  # splits compared at a node: one for each feature, within these bounds
_MOST_CANDIDATES = 16
_DRAWS_PER_CANDIDATE = 4  # a draw is wasted if it leaves one child empty


@dataclass(frozen=True, eq=False)
class BaggedTrees:
    """The nodes of all the trees in one list. A right child comes straight after its left sibling."""

    feature: np.ndarray  # (nodes,): the feature that a node tests, or -1 for a leaf
    threshold: np.ndarray  # (nodes,): larger values go right
    target: np.ndarray  # (nodes,): the left child, or the side that a leaf votes for
    roots: np.ndarray  # (trees,)

    @classmethod
    def join(cls, bags: list[Self]) -> Self:
        """One bag with the trees of all."""
        first_nodes = np.cumsum([0] + [len(bag.feature) for bag in bags[:-1]]).tolist()
        placed = list(zip(bags, first_nodes, strict=True))
        return cls(
            np.concatenate([bag.feature for bag in bags]),
            np.concatenate([bag.threshold for bag in bags]),
            np.concatenate(
                [np.where(bag.feature == _LEAF, bag.target, bag.target + first) for bag, first in placed]
            ),
            np.concatenate([bag.roots + first for bag, first in placed]),
        )

    def vote_shares(self, x: np.ndarray, n_sides: int) -> np.ndarray:
        """(rows, sides): the share of the trees that vote for each side."""
        x = np.ascontiguousarray(x, np.float32)
        return _vote_shares(x, self.feature, self.threshold, self.target, self.roots, n_sides)


class GrownBag(NamedTuple):
    """A bag, and what its trees say of the training rows that they did not see."""

    trees: BaggedTrees
    votes: np.ndarray  # (rows, sides): counted over those trees
    has_vote: np.ndarray  # (trees, rows): whether the row is out of the tree's bag

    def votes_on(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """As ``votes``, for changed copies of some training rows, whose numbers are ``rows``."""
        trees = self.trees
        x = np.ascontiguousarray(x, np.float32)
        has_vote = np.ascontiguousarray(self.has_vote[:, rows])
        return _count_votes(
            x, trees.feature, trees.threshold, trees.target, trees.roots, has_vote, self.votes.shape[1]
        )


@inlined
def _draw(state: np.ndarray, below: int) -> np.int64:
    """A whole number from 0 to ``below`` - 1, by Marsaglia's xorshift, so that draws depend on the seed alone."""
    bits = state[0] ^ (state[0] << np.uint64(13))
    bits ^= bits >> np.uint64(7)
    state[0] = bits ^ (bits << np.uint64(17))
    return np.int64(((state[0] >> np.uint64(32)) * np.uint64(below)) >> np.uint64(32))


@inlined
def _find_neighbours(bag: np.ndarray, base: np.int64, distances: np.ndarray, nearest: np.ndarray) -> None:
    """Fill ``nearest[base]`` with the closest of the bag's real rows, which come first and number ``distances``."""
    distances[:] = 0
    for j in range(len(bag)):
        for other in range(len(distances)):
            distances[other] += (bag[j, other] - bag[j, base]) ** 2

    # Each neighbour is strictly further than the last, so copies of one row count once.
    last_distance = np.float32(0)
    for rank in range(_NEIGHBOURS):
        neighbour = nearest[base, 0] if rank else base  # stands in if no row is left
        least = np.float32(np.inf)
        for other in range(len(distances)):
            if last_distance < distances[other] < least:
                neighbour = other
                least = distances[other]
        nearest[base, rank] = neighbour
        last_distance = least


@compiled
def _fill_side(
    x: np.ndarray, rows: np.ndarray, n_real: int, bag: np.ndarray, used: np.ndarray, state: np.ndarray
) -> None:
    """Fill one side's part of a bag, of shape (features, places), and mark the rows of ``x`` that it used."""
    # First a bootstrap of the side's rows.
    for place in range(n_real):
        row = rows[_draw(state, len(rows))]
        used[row] = True
        for j in range(x.shape[1]):
            bag[j, place] = x[row, j]

    # Then SMOTE: random points between a drawn row and one of its neighbours.
    nearest = np.full((n_real, _NEIGHBOURS), -1)
    distances = np.empty(n_real, np.float32)
    for place in range(n_real, bag.shape[1]):
        base = _draw(state, n_real)
        rank = _draw(state, _NEIGHBOURS)
        if nearest[base, 0] < 0:
            _find_neighbours(bag, base, distances, nearest)
        step = _draw(state, 1 << 20) / (1 << 20)
        for j in range(len(bag)):
            bag[j, place] = bag[j, base] + step * (bag[j, nearest[base, rank]] - bag[j, base])


@compiled
def _grow_tree(
    bag: np.ndarray,
    side: np.ndarray,
    n_sides: int,
    feature: np.ndarray,
    threshold: np.ndarray,
    target: np.ndarray,
    root: int,
    state: np.ndarray,
) -> int:
    """Grow one tree on a (features, places) bag, into the nodes from ``root`` on. Give the next free node."""
    n_candidates = min(max(len(bag), _FEWEST_CANDIDATES), _MOST_CANDIDATES)
    total = np.zeros(n_sides, np.int64)
    left = np.zeros(n_sides, np.int64)
    order = np.arange(len(side))  # a node's rows are order[low:high]
    pending = [(root, 0, len(side))]
    free = root + 1
    while pending:
        node, low, high = pending.pop()
        size = high - low

        # The node is a leaf for its commonest side, unless a split is found.
        total[:] = 0
        for k in range(low, high):
            total[side[order[k]]] += 1
        feature[node] = _LEAF
        target[node] = total.argmax()
        if total.max() == size:
            continue

        # Keep the best of a few random splits.
        best_purity = 0.0
        n_tried = 0
        for _ in range(_DRAWS_PER_CANDIDATE * n_candidates):
            # Cut between the values of two random rows, from 5% to 95% of the way.
            j = _draw(state, len(bag))
            values = bag[j]
            first = values[order[low + _draw(state, size)]]
            second = values[order[low + _draw(state, size)]]
            cut = np.float32(first + (second - first) * (0.05 + 0.9 * _draw(state, 1024) / 1024))
            left[:] = 0
            n_left = 0
            for k in range(low, high):
                goes_left = values[order[k]] <= cut  # added as 0 or 1, since a branch would be mispredicted
                left[side[order[k]]] += goes_left
                n_left += goes_left
            if n_left == 0 or n_left == size:
                continue
            purity = 0.0  # the node's size less the children's weighted Gini impurity
            for s in range(n_sides):
                purity += left[s] ** 2 / n_left + (total[s] - left[s]) ** 2 / (size - n_left)
            if purity > best_purity:
                best_purity = purity
                feature[node] = j
                threshold[node] = cut
            n_tried += 1
            if n_tried == n_candidates:
                break
        if feature[node] == _LEAF:
            continue

        # Move the left child's rows to the front, and queue both children.
        values = bag[feature[node]]
        middle = low
        for k in range(low, high):
            if values[order[k]] <= threshold[node]:
                order[k], order[middle] = order[middle], order[k]
                middle += 1
        target[node] = free
        pending.append((free, low, middle))
        pending.append((free + 1, middle, high))
        free += 2
    return free


@inlined
def _vote(
    x: np.ndarray, row: int, feature: np.ndarray, threshold: np.ndarray, target: np.ndarray, node: int
) -> int:
    """The side that the tree below ``node`` votes for."""
    while feature[node] >= 0:
        goes_right = x[row, feature[node]] > threshold[node]
        node = target[node] + goes_right  # no branch in the innermost loop
    return target[node]


@compiled
def _grow_trees(
    x: np.ndarray,
    side: np.ndarray,
    n_places: np.ndarray,
    n_real: np.ndarray,
    seed: int,
    feature: np.ndarray,
    threshold: np.ndarray,
    target: np.ndarray,
    roots: np.ndarray,
    out_of_bag: np.ndarray,
    has_vote: np.ndarray,
) -> int:
    """Fill the last six arrays, and give the number of nodes. Each side has ``n_places`` in a bag."""
    n_sides = len(n_places)
    state = np.array([seed | 1], np.uint64)  # xorshift must not start at 0
    bag = np.empty((x.shape[1], n_places.sum()), np.float32)
    side_in_bag = np.repeat(np.arange(n_sides), n_places)
    rows_of_side = [np.flatnonzero(side == s) for s in range(n_sides)]
    free = 0
    for tree in range(len(roots)):
        used = np.zeros(len(x), np.bool_)
        start = 0
        for s in range(n_sides):
            if n_places[s]:
                _fill_side(x, rows_of_side[s], n_real[s], bag[:, start : start + n_places[s]], used, state)
            start += n_places[s]
        roots[tree] = free
        free = _grow_tree(bag, side_in_bag, n_sides, feature, threshold, target, free, state)
        for row in range(len(x)):
            has_vote[tree, row] = not used[row]
            if not used[row]:
                out_of_bag[row, _vote(x, row, feature, threshold, target, roots[tree])] += 1
    return free


def bag_trees(
    x: np.ndarray, side: np.ndarray, n_sides: int, n_trees: int, share: float, smote: bool, seed: int
) -> GrownBag:
    """Grow trees that tell the sides apart.

    Each tree's bag holds ``share`` of the rows, up to 1,500. With ``smote`` every side has equally many places in
    it, and otherwise its own share. Rows of side -1 are never drawn.
    """
    counts = np.bincount(side[side >= 0], minlength=n_sides)
    weights = np.where(counts > 0, 1.0, 0.0) if smote else counts
    bag_size = min(share * counts.sum(), _MOST_BAG_ROWS)
    n_places = np.ceil(bag_size * weights / weights.sum()).astype(np.int64)
    n_real = n_places
    if smote:
        n_real = np.minimum(n_places, np.maximum(1, np.round(share * counts))).astype(np.int64)

    most_nodes = 2 * n_places.sum() * n_trees
    feature = np.empty(most_nodes, np.int16)
    threshold = np.zeros(most_nodes, np.float32)
    target = np.empty(most_nodes, np.int32)
    roots = np.empty(n_trees, np.int32)
    out_of_bag = np.zeros((len(x), n_sides), np.float32)
    has_vote = np.empty((n_trees, len(x)), bool)
    x = np.ascontiguousarray(x, np.float32)
    n_nodes = _grow_trees(
        x,
        side.astype(np.int64),
        n_places,
        n_real,
        seed,
        feature,
        threshold,
        target,
        roots,
        out_of_bag,
        has_vote,
    )
    trees = BaggedTrees(feature[:n_nodes].copy(), threshold[:n_nodes].copy(), target[:n_nodes].copy(), roots)
    return GrownBag(trees, out_of_bag, has_vote)


def bag_trees_by_fold(
    x: np.ndarray,
    side: np.ndarray,
    folds: np.ndarray,
    n_sides: int,
    n_trees: int,
    share: float,
    smote: bool,
    seed: int,
) -> GrownBag:
    """As ``bag_trees``, but each tree leaves out a whole fold, and its out-of-bag votes are for that fold alone.

    A row that is merely out of the bag has near copies in it, from the same subject. If no fold leaves two sides to
    learn from, the trees see every row, and there are no votes.
    """
    votes = np.zeros((len(x), n_sides), np.float32)
    usable = [fold for fold in np.unique(folds) if len(np.unique(side[(folds != fold) & (side >= 0)])) > 1]
    if not usable:
        bag = bag_trees(x, side, n_sides, n_trees, share, smote, seed)
        return GrownBag(bag.trees, votes, np.zeros_like(bag.has_vote))

    bags, has_vote = [], []
    for fold, trees in zip(usable, np.array_split(range(n_trees), len(usable)), strict=True):
        if len(trees):
            held = folds == fold
            own_seed = stable_hash(seed, int(fold))
            bag = bag_trees(x, np.where(held, -1, side), n_sides, len(trees), share, smote, own_seed)
            votes[held] = bag.votes[held]
            bags.append(bag.trees)
            has_vote.append(bag.has_vote & held)
    return GrownBag(BaggedTrees.join(bags), votes, np.vstack(has_vote))


@compiled
def _count_votes(
    x: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    target: np.ndarray,
    roots: np.ndarray,
    has_vote: np.ndarray,
    n_sides: int,
) -> np.ndarray:
    votes = np.zeros((len(x), n_sides), np.float32)
    for tree, root in enumerate(roots):
        for row in range(len(x)):
            if has_vote[tree, row]:
                votes[row, _vote(x, row, feature, threshold, target, root)] += 1
    return votes


@compiled
def _vote_shares(
    x: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    target: np.ndarray,
    roots: np.ndarray,
    n_sides: int,
) -> np.ndarray:
    shares = np.zeros((len(x), n_sides))
    for root in roots:
        for row in range(len(x)):
            shares[row, _vote(x, row, feature, threshold, target, root)] += 1 / len(roots)
    return shares
