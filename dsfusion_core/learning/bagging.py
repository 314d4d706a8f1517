"""Bags of small randomised trees, as flat arrays. NAPS grows tens of thousands, so they are compiled."""

from typing import Any, NamedTuple

import numpy as np

from dsfusion_core.foundation.compiled import compiled, inlined

_NEIGHBOURS = 5


class Trees(NamedTuple):
    """For each node: its feature, or -1 for a leaf; its threshold; and its left child, or a leaf's vote."""

    feature: np.ndarray
    threshold: np.ndarray
    target: np.ndarray
    roots: np.ndarray


@inlined
def _draw(state: np.ndarray, below: int) -> Any:
    """Xorshift, so that a model's draws depend on its seed alone."""
    x = state[0] ^ (state[0] << np.uint64(13))
    x ^= x >> np.uint64(7)
    state[0] = x ^ (x << np.uint64(17))
    return np.int64(((state[0] >> np.uint64(32)) * np.uint64(below)) >> np.uint64(32))


@compiled
def _fill(
    x: np.ndarray,
    rows: np.ndarray,
    share: float,
    smote: bool,
    bag: np.ndarray,
    used: np.ndarray,
    state: np.ndarray,
) -> None:
    """One side of a bag, as (features, places): a bootstrap of its rows, filled up by SMOTE among those drawn."""
    real = min(bag.shape[1], max(1, round(share * len(rows)))) if smote else bag.shape[1]
    for k in range(real):
        row = rows[_draw(state, len(rows))]
        used[row] = True
        for j in range(x.shape[1]):
            bag[j, k] = x[row, j]
    nearest, distances = np.full((real, _NEIGHBOURS), -1), np.empty(real, np.float32)
    for k in range(real, bag.shape[1]):
        base, rank = _draw(state, real), _draw(state, _NEIGHBOURS)
        if nearest[base, 0] < 0:
            distances[:] = 0
            for j in range(len(bag)):
                for other in range(real):
                    distances[other] += (bag[j, other] - bag[j, base]) ** 2
            floor = np.float32(0)
            for place in range(_NEIGHBOURS):  # copies of one row count once
                best, least = nearest[base, 0] if place else base, np.float32(np.inf)
                for other in range(real):
                    if floor < distances[other] < least:
                        best, least = other, distances[other]
                nearest[base, place], floor = best, least
        step = _draw(state, 1 << 20) / (1 << 20)
        for j in range(len(bag)):
            bag[j, k] = bag[j, base] + step * (bag[j, nearest[base, rank]] - bag[j, base])


@compiled
def _grow(
    bag: np.ndarray,
    side: np.ndarray,
    sides: int,
    feature: np.ndarray,
    threshold: np.ndarray,
    target: np.ndarray,
    root: int,
    state: np.ndarray,
) -> int:
    """Each split is the best by Gini of a few random ones, each between the values of two of the node's rows."""
    order, spans, free = np.arange(len(side)), [(root, 0, len(side))], root + 1
    total, left, tries = np.zeros(sides, np.int64), np.zeros(sides, np.int64), min(max(len(bag), 5), 16)
    while spans:
        node, low, high = spans.pop()
        total[:] = 0
        for k in range(low, high):
            total[side[order[k]]] += 1
        feature[node], target[node], best, found = -1, total.argmax(), 0.0, 0
        for _ in range(4 * tries if total.max() < high - low else 0):
            j = _draw(state, len(bag))
            values = bag[j]
            a, b = (
                values[order[low + _draw(state, high - low)]],
                values[order[low + _draw(state, high - low)]],
            )
            cut = np.float32(a + (b - a) * (0.05 + 0.9 * _draw(state, 1024) / 1024))
            left[:], count = 0, 0
            for k in range(low, high):
                below = values[order[k]] <= cut
                left[side[order[k]]] += below
                count += below
            if 0 < count < high - low:
                purity = 0.0
                for s in range(sides):
                    purity += left[s] ** 2 / count + (total[s] - left[s]) ** 2 / (high - low - count)
                if purity > best:
                    best, feature[node], threshold[node] = purity, j, cut
                found += 1
                if found == tries:
                    break
        if feature[node] >= 0:
            middle, values = low, bag[feature[node]]
            for k in range(low, high):
                if values[order[k]] <= threshold[node]:
                    order[k], order[middle] = order[middle], order[k]
                    middle += 1
            target[node] = free
            spans.append((free, low, middle))
            spans.append((free + 1, middle, high))
            free += 2
    return free


@inlined
def _leaf(
    x: np.ndarray, row: int, feature: np.ndarray, threshold: np.ndarray, target: np.ndarray, node: int
) -> int:
    while feature[node] >= 0:
        node = target[node] + (x[row, feature[node]] > threshold[node])
    return target[node]


@compiled
def _bag(
    x: np.ndarray, side: np.ndarray, sizes: np.ndarray, bags: int, share: float, smote: bool, seed: int
) -> tuple:
    room, state = 2 * sizes.sum() * bags, np.array([seed | 1], np.uint64)
    feature, threshold, target = (
        np.empty(room, np.int16),
        np.zeros(room, np.float32),
        np.empty(room, np.int32),
    )
    roots, held_out, free = np.empty(bags, np.int32), np.zeros((len(x), len(sizes)), np.float32), 0
    bag, labels = np.empty((x.shape[1], sizes.sum()), np.float32), np.repeat(np.arange(len(sizes)), sizes)
    members = [np.flatnonzero(side == s) for s in range(len(sizes))]
    for tree in range(bags):
        used, start = np.zeros(len(x), np.bool_), 0
        for s in range(len(sizes)):
            if sizes[s]:
                _fill(x, members[s], share, smote, bag[:, start : start + sizes[s]], used, state)
            start += sizes[s]
        roots[tree], free = free, _grow(bag, labels, len(sizes), feature, threshold, target, free, state)
        for row in range(len(x)):
            if not used[row]:
                held_out[row, _leaf(x, row, feature, threshold, target, roots[tree])] += 1
    return feature[:free].copy(), threshold[:free].copy(), target[:free].copy(), roots, held_out


def bag_trees(
    x: np.ndarray,
    side: np.ndarray,
    sides: int,
    bags: int,
    share: float,
    most_rows: int,
    smote: bool,
    seed: int,
) -> tuple[Trees, np.ndarray]:
    """The trees, and each row's votes from the trees that did not see it. Rows of side -1 are never drawn.

    With ``smote`` every side has equally many rows in a bag, and otherwise its own share.
    """
    counts = np.bincount(side[side >= 0], minlength=sides)
    weights = 1.0 * (counts > 0) if smote else counts
    sizes = np.ceil(min(share * counts.sum(), most_rows) * weights / weights.sum()).astype(np.int64)
    *trees, held_out = _bag(
        np.ascontiguousarray(x, np.float32), side.astype(np.int64), sizes, bags, share, smote, seed
    )
    return Trees(*trees), held_out


@compiled
def votes(
    x: np.ndarray,
    feature: np.ndarray,
    threshold: np.ndarray,
    target: np.ndarray,
    roots: np.ndarray,
    sides: int,
) -> np.ndarray:
    """(rows, sides): the share of the trees that vote for each."""
    out = np.zeros((len(x), sides))
    for root in roots:
        for row in range(len(x)):
            out[row, _leaf(x, row, feature, threshold, target, root)] += 1 / len(roots)
    return out
