"""The rules from their definitions, in exact arithmetic. A mass function is {frozenset: Fraction}."""

from collections import defaultdict
from fractions import Fraction
from functools import reduce
from itertools import chain, combinations, product
from math import prod

import numpy as np

NOTHING = frozenset()


def subsets(frame):
    return [
        frozenset(s)
        for s in chain.from_iterable(combinations(sorted(frame), n) for n in range(len(frame) + 1))
    ]


def random_mass(random, frame, count=3):
    """Some random sets, and the frame."""
    sets = {
        frozenset(map(str, random.choice(sorted(frame), random.integers(1, len(frame)), False)))
        for _ in range(count)
    }
    weights = {focal: int(random.integers(1, 9)) for focal in [*sorted(sets, key=sorted), frozenset(frame)]}
    return {focal: Fraction(weight, sum(weights.values())) for focal, weight in weights.items()}


def named(mass, frame):
    return {
        "*" if s == frozenset(frame) else "|".join(sorted(s)) or "{}": float(m) for s, m in mass.items() if m
    }


def _all_at_once(sources, on_conflict, join=frozenset.intersection):
    result = defaultdict(Fraction)
    for choice in product(*(source.items() for source in sources)):
        sets, masses = zip(*choice, strict=True)
        for target, share in [(join(*sets), 1)] if join(*sets) else on_conflict(sets, masses):
            result[target] += prod(masses) * share
    return dict(result)


def _normalised(mass):
    return {focal: m / (1 - mass.get(NOTHING, 0)) for focal, m in mass.items() if focal}


def _weights(mass, frame):
    q = {a: sum(m for focal, m in mass.items() if a <= focal) for a in subsets(frame)}
    return {a: prod(q[b] ** (-1) ** (len(b) - len(a) + 1) for b in q if a <= b) for a in q if a != frame}


def exact(rule, sources, frame):
    frame = frozenset(frame)
    mean = {s: sum(source.get(s, 0) for source in sources) / len(sources) for s in set().union(*sources)}
    if rule in ("dubois-prade", "pcr5") and len(sources) > 2:
        return reduce(lambda a, b: exact(rule, [a, b], frame), sources)
    if rule == "cautious":
        weights = [_weights(source, frame) for source in sources]
        least = {a: min(w[a] for w in weights) for a in weights[0]}
        simple = [{a: 1 - w, frame: w} for a, w in least.items() if w != 1] or [{frame: Fraction(1)}]
        return _normalised(reduce(lambda a, b: exact("conjunctive", [a, b], frame), simple))
    return {
        "conjunctive": lambda: _all_at_once(sources, lambda *_: [(NOTHING, 1)]),
        "dempster": lambda: _normalised(exact("conjunctive", sources, frame)),
        "disjunctive": lambda: _all_at_once(sources, None, frozenset.union),
        "yager": lambda: _all_at_once(sources, lambda *_: [(frame, 1)]),
        "dubois-prade": lambda: _all_at_once(sources, lambda sets, _: [(frozenset.union(*sets), 1)]),
        "pcr5": lambda: exact("pcr6", sources, frame),
        "pcr6": lambda: _all_at_once(
            sources, lambda sets, masses: zip(sets, np.array(masses) / sum(masses), strict=True)
        ),
        "mean": lambda: mean,
        "murphy": lambda: exact("dempster", [mean] * len(sources), frame),
    }[rule]()
