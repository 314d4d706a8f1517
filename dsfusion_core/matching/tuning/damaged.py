"""Match whole and damaged probes, to calibrate on."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.matching.correlation import even_slices
from dsfusion_core.matching.damage import Damage
from dsfusion_core.matching.trust.examples import Clues, LabelledClues
from dsfusion_core.matching.tuning.design import Design
from dsfusion_core.matching.tuning.held_out import Split, most_probes
from dsfusion_core.matching.views import Support

# Chosen by hand. Thirty copies for each kind of damage and strength; fewer from a small library.
STRENGTHS = (0.15, 0.3, 0.45, 0.6, 0.8, 1.0)
_COPIES = 2_700
_COPIES_PER_PROBE = 12
_LEAST_COPIES = 60


@dataclass(frozen=True, eq=False)
class Probes:
    """Arrays whose classes are known."""

    arrays: np.ndarray
    truth: np.ndarray


def copies_for(design: Design, split: Split, splits: list[Split]) -> int:
    """This split's share of the damaged copies."""
    n_probes = sum(len(other.truth) for other in splits)
    room = max(design.most_copied_values // split.probes[0].size, _LEAST_COPIES)
    total = min(_COPIES, _COPIES_PER_PROBE * n_probes, room)
    return math.ceil(total * len(split.truth) / n_probes)


def damaged_copies(
    probes: Probes, damage: dict[str, Damage], count: int, seed: int, strengths: tuple[float, ...] = STRENGTHS
) -> Probes:
    """That many copies of the probes in turn, dealt evenly among the kinds of damage and the strengths."""
    random = generator(seed, "damage", len(probes.truth), *probes.truth[:8])
    rows = np.resize(random.permutation(len(probes.truth)), count)
    cases = list(product(damage.values(), strengths))
    shuffled_cases = [cases[position] for position in random.permutation(len(cases))]
    arrays = [
        apply(probes.arrays[part], strength, random)
        for (apply, strength), part in zip(shuffled_cases, np.array_split(rows, len(cases)), strict=True)
        if len(part)
    ]
    return Probes(np.concatenate(arrays), probes.truth[rows])


def _query_slices(split: Split, probes: Probes) -> list[slice]:
    return even_slices(len(probes.truth), 2 * most_probes(len(split.library.frame)))


def match_probes(design: Design, split: Split, probes: Probes) -> Support:
    """Match arrays just as candidates will be, but against the split's library."""
    route = replace(design, checks_sign=False).route(split.fit)  # no probe is a negative
    parts = []
    for rows in _query_slices(split, probes):
        support, _ = route.fuse(split.library, route.describe(probes.arrays[rows]), split.without)
        parts.append(support)
    return Support.join(parts)


def as_examples(design: Design, probes: Probes, support: Support, is_damaged: bool) -> LabelledClues:
    """Probes that matched nothing say nothing of trust, and are left out."""
    clues = Clues(support.log_support, support.correlations, design.measure_appearance(probes.arrays))
    examples = LabelledClues(clues, probes.truth, np.full(len(probes.truth), is_damaged))
    return examples.take(support.weights.max(axis=1) > 0).narrowed()


def matched_examples(design: Design, split: Split, probes: Probes, is_damaged: bool) -> list[LabelledClues]:
    """Match the probes and make examples of them, a part at a time, so that a large frame takes little memory."""
    examples = []
    for rows in _query_slices(split, probes):
        part = Probes(probes.arrays[rows], probes.truth[rows])
        examples.append(as_examples(design, part, match_probes(design, split, part), is_damaged))
    return examples
