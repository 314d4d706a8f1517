"""The rules of combination, each as a state that sources are folded into and a last step."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np

from dsfusion_core.belief import fold as kernel
from dsfusion_core.belief.cautious import from_weights, to_weights
from dsfusion_core.belief.fold import fold, merged
from dsfusion_core.belief.ragged import Ragged


@dataclass(frozen=True)
class Rule:
    """tree_reducible: partial states merge in any grouping, so a cluster can share one item's sources.
    associative: so do results, so ``combine([a, b], rule)`` may itself be the operator of a reduce.
    """

    name: str
    tree_reducible: bool
    associative: bool
    reason: str


_IN_TURN = "each step moves its own conflict, so the result depends on the order of the sources"
_TABLE = (
    (
        Rule("dempster", True, True, "products of masses commute; one normalisation ends them"),
        kernel.INTERSECT,
    ),
    (Rule("conjunctive", True, True, "products of masses commute"), kernel.INTERSECT),
    (Rule("disjunctive", True, True, "products of masses commute"), kernel.UNITE),
    (
        Rule("yager", True, False, "the conjunctive state merges; its conflict goes to the frame last"),
        kernel.INTERSECT,
    ),
    (Rule("dubois-prade", False, False, _IN_TURN), kernel.DUBOIS_PRADE),
    (Rule("pcr5", False, False, _IN_TURN), kernel.PCR5),
    (Rule("pcr6", False, False, "each conflict is shared among all the sources at once"), kernel.PCR6),
    (Rule("mean", True, False, "sums and counts merge; the division comes last"), kernel.ADD),
    (Rule("murphy", True, False, "sums and counts merge; the mean is combined with itself last"), kernel.ADD),
    (Rule("cautious", True, True, "the minimum of the weights commutes"), kernel.MAXIMUM),
)
RULES: Mapping[str, Rule] = MappingProxyType({rule.name: rule for rule, _ in _TABLE})
OPERATIONS = {rule.name: operation for rule, operation in _TABLE}


def lacks_frame(masses: Ragged, whole: np.ndarray) -> np.ndarray:
    """Which functions are dogmatic, and so have no canonical weights for the cautious rule."""
    return masses.keep((masses.bits == whole).all(axis=1) & (masses.values > 0)).sizes == 0


def as_states(rule: str, masses: Ragged, whole: np.ndarray) -> Ragged:
    """Each source as a state of its own. ``whole`` is the packed frame."""
    return to_weights(masses, whole) if rule == "cautious" else masses


def merge_states(rule: str, states: Ragged, groups: np.ndarray) -> Ragged:
    return fold(OPERATIONS[rule], states, groups)


def _power(masses: Ragged, counts: np.ndarray, whole: np.ndarray) -> Ragged:
    """Each function combined with itself to that many copies, by repeated squaring."""
    n = len(masses)
    vacuous = Ragged.of(np.tile(whole, (n, 1)), np.ones(n), np.arange(n + 1))
    result, own = vacuous, np.arange(n)
    for bit in reversed(range(int(counts.max(initial=1)).bit_length())):
        factors = np.column_stack([own, own, own + n * np.where(counts >> bit & 1, 1, 2)])
        stack = Ragged.join([result, masses, vacuous]).take(factors.ravel())
        result = fold(kernel.INTERSECT, stack, np.arange(0, 3 * n + 1, 3)).normalised()[0]
    return result


def finish(rule: str, states: Ragged, counts: np.ndarray, whole: np.ndarray) -> tuple[Ragged, np.ndarray]:
    """The masses of states that hold ``counts`` sources, and the weight of conflict where the rule has one."""
    if OPERATIONS[rule] == kernel.INTERSECT:
        normalised, conflict = states.normalised()
        if rule == "yager":
            states = merged(replace(states, bits=np.where(states.is_empty_set[:, None], whole, states.bits)))
        return normalised if rule == "dempster" else states, conflict
    if OPERATIONS[rule] == kernel.ADD:
        states = replace(states, mantissa=states.mantissa / counts[states.owners])
    if rule == "murphy":
        states = _power(states, counts, whole)
    return from_weights(states, whole) if rule == "cautious" else states, np.full(len(states), np.nan)
