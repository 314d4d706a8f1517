"""The rules of combination, each in three stages. The docstring of ``combine`` has their formulas.

1. ``as_states`` turns each source into a state.
2. ``merge_states`` folds states together. For a tree-reducible rule it may do so in any grouping.
3. ``finish`` turns the last state into a mass function.

=====================  ======================  ===============================
Rule                   Merging                 Finishing
=====================  ======================  ===============================
dempster               the conjunctive rule    divide by 1 - K
yager                  the conjunctive rule    move K to the frame
mean                   the sum of the masses   divide by n
murphy                 the sum of the masses   combine n copies of the mean
cautious               the greatest weights    turn the weights back to masses
the others             the rule itself         nothing
=====================  ======================  ===============================
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import MappingProxyType

import numpy as np

from dsfusion_core.belief.cautious import from_weights, to_weights
from dsfusion_core.belief.fold import fold, sum_duplicates
from dsfusion_core.belief.ragged import RaggedMasses, even_starts
from dsfusion_core.belief.rule_steps import ADD, DUBOIS_PRADE, INTERSECT, MAXIMUM, PCR5, PCR6, UNITE


@dataclass(frozen=True)
class Rule:
    """How far a rule of combination can be computed in parts. ``RULES`` maps each name to one of these.

    Parameters
    ----------
    name : str
        The name that ``combine`` takes.
    tree_reducible : bool
        Whether partial states merge in any grouping, so that a cluster can share one item's sources.
    associative : bool
        Whether results do too, so that ``combine([a, b], name)`` may itself be the operator of a reduce.
    reason : str
        Why, in a phrase.

    Examples
    --------
    >>> from dsfusion_core.belief import RULES
    >>> RULES["yager"].tree_reducible, RULES["yager"].associative
    (True, False)
    """

    name: str
    tree_reducible: bool
    associative: bool
    reason: str


_COMMUTE = "products of masses commute"
_NORMALISE_LAST = "products of masses commute; one normalisation ends them"
_CONFLICT_LAST = "the conjunctive state merges; its conflict goes to the frame last"
_IN_TURN = "each step moves its own conflict, so the result depends on the order of the sources"
_ALL_AT_ONCE = "each conflict is shared among all the sources at once"
_DIVIDE_LAST = "sums and counts merge; the division comes last"
_COMBINE_LAST = "sums and counts merge; the mean is combined with itself last"
_MINIMUM = "the minimum of the weights commutes"
_RULES = (
    Rule("dempster", tree_reducible=True, associative=True, reason=_NORMALISE_LAST),
    Rule("conjunctive", tree_reducible=True, associative=True, reason=_COMMUTE),
    Rule("disjunctive", tree_reducible=True, associative=True, reason=_COMMUTE),
    Rule("yager", tree_reducible=True, associative=False, reason=_CONFLICT_LAST),
    Rule("dubois-prade", tree_reducible=False, associative=False, reason=_IN_TURN),
    Rule("pcr5", tree_reducible=False, associative=False, reason=_IN_TURN),
    Rule("pcr6", tree_reducible=False, associative=False, reason=_ALL_AT_ONCE),
    Rule("mean", tree_reducible=True, associative=False, reason=_DIVIDE_LAST),
    Rule("murphy", tree_reducible=True, associative=False, reason=_COMBINE_LAST),
    Rule("cautious", tree_reducible=True, associative=True, reason=_MINIMUM),
)
RULES: Mapping[str, Rule] = MappingProxyType({rule.name: rule for rule in _RULES})
"""Every rule of combination, by name."""

OPERATIONS = {
    "dempster": INTERSECT,
    "conjunctive": INTERSECT,
    "disjunctive": UNITE,
    "yager": INTERSECT,
    "dubois-prade": DUBOIS_PRADE,
    "pcr5": PCR5,
    "pcr6": PCR6,
    "mean": ADD,
    "murphy": ADD,
    "cautious": MAXIMUM,
}
"""How each rule's states merge. Rules with one operation have the same states."""


def is_dogmatic(masses: RaggedMasses, whole: np.ndarray) -> np.ndarray:
    """Which functions have no mass on ``whole``, the packed frame, and so no weights for the cautious rule."""
    is_frame = (masses.bits == whole).all(axis=1)
    return masses.keep(is_frame & (masses.values > 0)).sizes == 0


def as_states(rule: str, masses: RaggedMasses, whole: np.ndarray) -> RaggedMasses:
    """Each source as a state of its own. ``whole`` is the packed frame."""
    if rule == "cautious":
        return to_weights(masses, whole)
    return masses


def merge_states(rule: str, states: RaggedMasses, groups: np.ndarray) -> RaggedMasses:
    """One state for each group of states, ``groups[g]:groups[g + 1]``."""
    return fold(OPERATIONS[rule], states, groups)


def finish(
    rule: str, states: RaggedMasses, counts: np.ndarray, whole: np.ndarray
) -> tuple[RaggedMasses, np.ndarray]:
    """The masses of states that hold ``counts`` sources each, and their weights of conflict.

    The weight is -log(1 - K) for the rules that are built on the conjunctive one, and NaN for the others.
    """
    if OPERATIONS[rule] == INTERSECT:
        normalised, conflict = states.normalised()
        if rule == "dempster":  # m(A) / (1 - K)
            return normalised, conflict
        if rule == "yager":  # m(frame) + K
            bits = np.where(states.is_empty_set[:, None], whole, states.bits)
            return sum_duplicates(replace(states, bits=bits)), conflict
        return states, conflict

    if rule == "mean":
        masses = _mean(states, counts)
    elif rule == "murphy":
        masses = _combined_with_itself(_mean(states, counts), counts, whole)
    elif rule == "cautious":
        masses = from_weights(states, whole)
    else:
        masses = states
    return masses, np.full(len(states), np.nan)


def _mean(sums: RaggedMasses, counts: np.ndarray) -> RaggedMasses:
    """(m1(A) + ... + mn(A)) / n."""
    return replace(sums, mantissa=sums.mantissa / counts[sums.owners])


def _combined_with_itself(masses: RaggedMasses, counts: np.ndarray, whole: np.ndarray) -> RaggedMasses:
    """Dempster's combination of ``counts`` copies of each function, by repeated squaring."""
    size = len(masses)
    vacuous = RaggedMasses.of(np.tile(whole, (size, 1)), np.ones(size), even_starts(size, 1))

    # Where each item's three possible factors lie, once they are joined in this order.
    result_at = np.arange(size)
    mass_at = result_at + size
    vacuous_at = result_at + 2 * size

    # For each binary digit of the count: square the result, and take one more copy if the digit is 1.
    result = vacuous
    digits = int(counts.max(initial=1)).bit_length()
    for digit in reversed(range(digits)):
        third_factor_at = np.where((counts >> digit) & 1, mass_at, vacuous_at)
        positions = np.column_stack([result_at, result_at, third_factor_at]).ravel()
        factors = RaggedMasses.join([result, masses, vacuous]).take(positions)
        result, _ = fold(INTERSECT, factors, even_starts(size, 3)).normalised()
    return result
