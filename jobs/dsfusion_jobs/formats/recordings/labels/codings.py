"""What the numbers of a hypnogram mean, told from the order in which they follow each other.

Sleep begins in wake, deepens step by step, and reaches REM from stage 2. Every way of giving the numbers to the
stages is scored by a Markov chain of such changes. A coding in common use is taken only if it is far likelier
than all the other ways together.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, permutations
from typing import NamedTuple

import numpy as np

from dsfusion_jobs.formats.recordings.labels.stages import ASLEEP

_SIX_STAGES = ("wake", "stage1", "stage2", "stage3", "stage4", "rem")
_FIVE_STAGES = ("wake", "stage1", "stage2", "stage3", "rem")
_RK = dict(enumerate(_SIX_STAGES)) | {6: "artifact", 9: "indeterminate"}
NAMED_CODINGS = {
    "aasm": dict(enumerate(_FIVE_STAGES)) | {-1: "artifact", -2: "indeterminate"},
    "nsrr": _RK,
    "rk": _RK,
    "ucd": dict(
        enumerate(("wake", "rem", "stage1", "stage2", "stage3", "stage4", "artifact", "indeterminate"))
    ),
}

# All the figures below are chosen by hand, from the textbook course of a night.
# The codings that may be taken, each with its weight before the file is seen.
_CODINGS_IN_USE = (
    (NAMED_CODINGS["aasm"], 1.0),
    (NAMED_CODINGS["ucd"], 1.0),
    (_RK, 0.5),
    (
        {number: stage for number, stage in _RK.items() if stage != "stage4"},
        0.5,
    ),  # AASM's stages, REM still 5
    (dict(enumerate(_FIVE_STAGES, start=1)), 0.2),
    (dict(enumerate(("stage3", "stage2", "stage1", "rem", "wake"), start=1)), 0.2),  # as a hypnogram is drawn
    (dict(enumerate(("stage4", "stage3", "stage2", "stage1", "rem", "wake"))), 0.1),
)
# How often each of _SIX_STAGES (a row) gives way to each other (a column), in about 150 changes.
_CHANGES = np.array(
    [
        [0, 22, 3, 0.1, 0.02, 1],
        [8, 0, 21, 0.1, 0.02, 1.5],
        [11, 5, 0, 14, 0.15, 5],
        [1.5, 0.3, 11, 0, 6, 0.3],
        [1, 0.2, 1, 4, 0, 0.05],
        [3.5, 2.5, 2, 0.03, 0.01, 0],
    ]
)
_FIRST_STAGE = np.array([0.93, 0.03, 0.025, 0.005, 0.002, 0.008])
# Scorers tell six stages apart, or fewer. Each scale gives its name for each of _SIX_STAGES.
_SCALES = (
    _SIX_STAGES,
    ("wake", "stage1", "stage2", "stage3", "stage3", "rem"),
    ("wake", "light", "light", "stage3", "stage3", "rem"),
    ("wake", "nrem", "nrem", "nrem", "nrem", "rem"),
)
_SCALE_WEIGHT = 0.05  # shared by all the ways of numbering a scale
_REM_BEFORE_DEEP = 0.15  # the share of nights whose first REM comes before their first deep sleep
_STRAY_NUMBER = 0.02  # the chance that a file holds a number that its coding lacks
_MOST_STRAY_SHARE = 0.25  # of the changes
_LEAST_CERTAINTY = 0.98
_MOST_OUTDONE = 3  # a coding is refused if another way explains the order this many times better
_FEWEST_NUMBERS = 3  # two numbers only alternate, whatever they mean
_FEWEST_WITH_REM = 4


class _Reading(NamedTuple):
    """One way of giving numbers to stages, with the logarithms of its weight and of its likelihood."""

    stages: dict[int, str]
    log_weight: float
    log_likelihood: float


@dataclass(frozen=True, eq=False)
class _Chain:
    """The logarithms of the chances of the first stage, and of each change, on one scale."""

    stages: list[str]
    first: np.ndarray
    changes: np.ndarray

    @classmethod
    def on(cls, scale: Sequence[str]) -> "_Chain":
        stages = list(dict.fromkeys(scale))
        members = np.array([[name == stage for name in scale] for stage in stages], float)
        counts = members @ _CHANGES @ members.T
        np.fill_diagonal(counts, 0)
        chances = counts / counts.sum(axis=1, keepdims=True)
        np.fill_diagonal(chances, 1)  # a stage goes on after an unscored epoch at no cost
        return cls(stages, np.log(members @ _FIRST_STAGE), np.log(chances))

    def log_likelihood(self, order: np.ndarray, stages: dict[int, str]) -> float:
        """Of numbers in this order, all of which are given to this scale's stages."""
        states = np.zeros(len(order), int)
        for number, stage in stages.items():
            states[order == number] = self.stages.index(stage)
        total = self.first[states[0]] + self.changes[states[:-1], states[1:]].sum()

        is_deep = states == (self.stages.index("stage3") if "stage3" in self.stages else -1)
        is_rem = states == self.stages.index("rem")
        if is_rem.any() and not is_deep[: is_rem.argmax()].any():
            total += math.log(_REM_BEFORE_DEEP)
        return float(total)


_CHAINS = [_Chain.on(scale) for scale in _SCALES]


def _readings(order: np.ndarray, coding: dict[int, str]) -> Iterator[_Reading]:
    """Every way of giving the order's numbers to the stages of every scale. Other numbers are as in the coding."""
    numbers = np.unique(order).tolist()
    for chain in _CHAINS:
        ways = list(permutations(chain.stages, len(numbers)))
        for way in ways:
            stages = dict(zip(numbers, way, strict=True))
            log_weight = math.log(_SCALE_WEIGHT / len(ways))
            yield _Reading(coding | stages, log_weight, chain.log_likelihood(order, stages))


def _scored(order: np.ndarray, coding: dict[int, str]) -> np.ndarray:
    """The order without the numbers that are no stage of the coding."""
    return order[np.isin(order, [number for number, stage in coding.items() if stage in _SIX_STAGES])]


def _log_cost_of_the_rest(order: np.ndarray, coding: dict[int, str]) -> float:
    """A coding gains nothing by setting numbers aside: each time costs as much as a rare change of stage."""
    n_set_aside = len(order) - len(_scored(order, coding))
    n_strays = len(set(order.tolist()) - set(coding))
    return (n_set_aside + n_strays) * math.log(_STRAY_NUMBER)


def _readings_in_use(order: np.ndarray) -> Iterator[_Reading]:
    for coding, weight in _CODINGS_IN_USE:
        scored = _scored(order, coding)
        skipped = set(range(scored.min(initial=0) + 1, scored.max(initial=0))) - set(coding)
        if len(set(scored.tolist())) >= _FEWEST_NUMBERS and not np.isin(order, list(skipped)).any():
            chain = _CHAINS[0] if "stage4" in coding.values() else _CHAINS[1]
            stages = {number: coding[number] for number in set(scored.tolist())}
            log_likelihood = chain.log_likelihood(scored, stages) + _log_cost_of_the_rest(order, coding)
            yield _Reading(coding, math.log(weight), log_likelihood)


def _meaning(reading: _Reading, numbers: list[int], wake_or_sleep: bool) -> dict[int, str]:
    """The stages of those numbers that have one."""
    stages = {number: reading.stages[number] for number in numbers if number in reading.stages}
    if wake_or_sleep:
        return {number: "sleep" if stage in ASLEEP else stage for number, stage in stages.items()}
    return stages


def _certain_meaning(
    best: _Reading, readings: list[_Reading], numbers: list[int], wake_or_sleep: bool
) -> dict[int, str] | None:
    """What the best reading says, if those that say otherwise are unlikely."""
    meaning = _meaning(best, numbers, wake_or_sleep)
    agrees = np.array([_meaning(reading, numbers, wake_or_sleep) == meaning for reading in readings])
    log_likelihoods = np.array([reading.log_likelihood for reading in readings])
    log_shares = log_likelihoods + [reading.log_weight for reading in readings]
    shares = np.exp(log_shares - log_shares.max())
    is_outdone = log_likelihoods.max() - log_likelihoods[agrees].max() > math.log(_MOST_OUTDONE)
    is_certain = shares[agrees].sum() >= _LEAST_CERTAINTY * shares.sum()
    return meaning if is_certain and not is_outdone else None


def _shows_its_scale(stages: set[str | None]) -> bool:
    """Whether enough stages occur to name them. 0, 1, 2 may as well be wake, any other sleep, and REM."""
    return len(stages) >= (_FEWEST_WITH_REM if "rem" in stages else _FEWEST_WITH_REM + 1)


def tell_coding(numbers: Sequence[int], wake_or_sleep: bool = False) -> dict[int, str] | None:
    """The stage of each number of a night, or None if their order leaves it in doubt.

    Where ``wake_or_sleep`` is enough, stages of sleep that cannot be told apart are all called "sleep".
    """
    order = np.array([number for number, _ in groupby(numbers)], int)
    in_use = list(_readings_in_use(order))
    if not in_use:
        return None
    best = max(in_use, key=lambda reading: reading.log_weight + reading.log_likelihood)
    if np.isin(order, list(best.stages), invert=True).mean() > _MOST_STRAY_SHARE:
        return None

    # Its rivals: its own numbers in any other order, and all the numbers if it sets some aside.
    readings = list(in_use)
    rest = _log_cost_of_the_rest(order, best.stages)
    for rival in _readings(_scored(order, best.stages), best.stages):
        readings.append(rival._replace(log_likelihood=rival.log_likelihood + rest))
    if rest:
        readings += _readings(order, {})

    present = np.unique(order).tolist()
    meaning = None
    if _shows_its_scale({best.stages.get(number) for number in present} & set(_SIX_STAGES)):
        meaning = _certain_meaning(best, readings, present, wake_or_sleep=False)
    if meaning is None and wake_or_sleep:
        return _certain_meaning(best, readings, present, wake_or_sleep=True)
    return meaning
