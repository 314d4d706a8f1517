"""Combine mass functions by any rule, on the fastest path that is exact for them.

The rules that only multiply masses first try the whole batch at once, in plain float64. Everything else,
and any batch for which that would be inexact or too wide, goes item by item through ``rules``.
"""

import math
from collections.abc import Iterable

import numpy as np

from dsfusion_core.belief import scattered_sets, shared_sets
from dsfusion_core.belief.frames import MOST_FOCAL_SETS, Frame, distinct_masks
from dsfusion_core.belief.mass import Mass
from dsfusion_core.belief.ragged import RaggedMasses, even_starts, scaled, starts_of
from dsfusion_core.belief.rules import RULES, as_states, finish, is_dogmatic, merge_states
from dsfusion_core.belief.shared_sets import MOST_DENSE_LABELS, can_underflow
from dsfusion_core.foundation.errors import InputError, check_choice

_PRODUCT_RULES = ("dempster", "conjunctive", "disjunctive", "yager")
_MOST_PAIRS = 1 << 18  # bounds the memory of the table of each pair's target; chosen by hand
_LOWEST_PLAIN_EXPONENT = -460  # above 2**-460, even a product of two masses fits float64


def combine(masses: Iterable[Mass], rule: str = "dempster") -> Mass:
    """Fuse any number of mass functions on one frame.

    Parameters
    ----------
    masses : iterable of Mass
        The sources, on the same labels. Batches broadcast against each other.
    rule : str
        A name in ``RULES``; see the notes.

    Returns
    -------
    Mass
        The combination, on the first source's frame. Its ``conflict`` is the sum of the sources' own and,
        under Dempster's rule, the weight of the conflict between them.

    Raises
    ------
    InputError
        If the frames differ, the batches do not broadcast, the result has over 65,536 focal sets, PCR6
        needs over 100 million terms, or the cautious rule gets a source with no mass on the frame.

    Notes
    -----
    Each pair of a focal set B of m1 and C of m2 has the mass m1(B) m2(C). The conflict K is the total of the
    disjoint pairs.

    - "conjunctive" (Smets 1990): m(A) is the sum over the pairs whose intersection is A. The empty set has K.
    - "dempster" (Shafer 1976): the same, without the empty set and divided by 1 - K.
    - "yager" (Yager 1987): the same, with K moved to the frame, once, after all the sources.
    - "disjunctive" (Smets 1993): m(A) is the sum over the pairs whose union is A.
    - "dubois-prade" (Dubois and Prade 1988): conjunctive, but a disjoint pair's mass goes to its union.
    - "pcr5" (Smarandache and Dezert 2005): conjunctive, but a disjoint pair's mass goes back to B and C in
      the proportion m1(B) : m2(C).
    - "pcr6" (Martin and Osswald 2006): as PCR5, for one set from each of all the sources at once.
    - "mean": m(A) = (m1(A) + ... + mn(A)) / n.
    - "murphy" (Murphy 2000): Dempster's combination of n copies of the mean.
    - "cautious" (Denoeux 2008): the canonical weights are w(A) = min(w1(A), w2(A)); the result is normalised.

    "dubois-prade" and "pcr5" take the sources in turn, so their order matters.

    References
    ----------
    Denoeux, T. (2008). Conjunctive and disjunctive combination of belief functions induced by nondistinct
    bodies of evidence. Artificial Intelligence 172(2-3).

    Dubois, D. and Prade, H. (1988). Representation and combination of uncertainty with belief functions and
    possibility measures. Computational Intelligence 4(3).

    Martin, A. and Osswald, C. (2006). A new generalization of the proportional conflict redistribution rule
    stable in terms of decision. Advances and Applications of DSmT for Information Fusion, volume 2.

    Murphy, C. K. (2000). Combining belief functions when evidence conflicts. Decision Support Systems 29(1).

    Shafer, G. (1976). A Mathematical Theory of Evidence. Princeton University Press.

    Smarandache, F. and Dezert, J. (2005). Information fusion based on new proportional conflict
    redistribution rules. 8th International Conference on Information Fusion.

    Smets, P. (1990). The combination of evidence in the transferable belief model. IEEE Transactions on
    Pattern Analysis and Machine Intelligence 12(5).

    Smets, P. (1993). Belief functions: the disjunctive rule of combination and the generalized Bayesian
    theorem. International Journal of Approximate Reasoning 9(1).

    Yager, R. R. (1987). On the Dempster-Shafer framework and new combination rules. Information Sciences 41(2).

    Examples
    --------
    >>> from dsfusion_core.belief import Mass, combine
    >>> camera = Mass({"bird": 0.5, "*": 0.5}, frame=["bird", "drone"])
    >>> radar = Mass({"drone": 0.75, "*": 0.25}, frame=["bird", "drone"])
    >>> combine([camera, radar])
    Mass({'bird': 0.2, 'drone': 0.6, '*': 0.2}, frame=['bird', 'drone'])
    >>> combine([camera, radar], rule="yager")
    Mass({'bird': 0.125, 'drone': 0.375, '*': 0.5}, frame=['bird', 'drone'])
    """
    check_choice("rule", rule, list(RULES))
    sources = _aligned(list(masses))
    result = None
    if rule in _PRODUCT_RULES:
        result = _combine_in_batch(sources, rule)
    if result is None:
        result = _combine_item_by_item(sources, rule)
    # Weights of conflict add, since the shares 1 - K that survive each normalisation multiply.
    return result._with_conflict(result._conflict + sum(source._conflict for source in sources))


def _aligned(sources: list[Mass]) -> list[Mass]:
    """The sources with one order of labels and one shape."""
    if not sources or not all(isinstance(source, Mass) for source in sources):
        raise InputError("combine takes a list of one or more Mass objects.")
    shapes = {source.shape for source in sources}
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"Batches of the shapes {sorted(shapes)} do not broadcast together.") from None
    frame = sources[0]._frame
    return [source._reordered_as(frame)._broadcast_to(shape) for source in sources]


def _combine_in_batch(sources: list[Mass], rule: str) -> Mass | None:
    """The combination in plain float64, or None if that would be inexact or too wide."""
    conjunctive = rule != "disjunctive"
    result = sources[0]
    for source in sources[1:]:
        if result._exponent is not None or source._exponent is not None:
            return None
        product = _scattered_product(result, source, conjunctive)
        if product is None:
            product = _shared_product(result, source, conjunctive)
        if product is None:
            return None
        result = product

    result = result._with_conflict(0.0)
    if rule == "dempster":  # m(A) / (1 - K)
        return result.normalised()
    if rule == "yager":  # m(frame) + K
        whole = result._frame.whole
        return result._transferred([whole if focal == 0 else focal for focal in result._sets])
    return result


def _transform_cost(frame: Frame) -> int:
    """The work of one Moebius transform, n 2**n, to set against a number of pairs of focal sets."""
    return len(frame) * frame.subset_count


def _scattered_product(left: Mass, right: Mass, conjunctive: bool) -> Mass | None:
    """The unnormalised combination, if either batch is sparse and its pairs are less work than a transform."""
    if left._sparse is None and right._sparse is None:
        return None
    left_matrix = left._matrix()
    right_matrix = right._matrix()
    if can_underflow(left_matrix.data) or can_underflow(right_matrix.data):
        return None
    if scattered_sets.pair_counts(left_matrix, right_matrix).mean() > _transform_cost(left._frame):
        return None
    product = scattered_sets.product(left_matrix, right_matrix, conjunctive)
    return Mass._of_sparse(left._frame, product, np.zeros(left.shape))


def _shared_product(left: Mass, right: Mass, conjunctive: bool) -> Mass | None:
    """The unnormalised combination, by transforms or by pairs of the batches' sets, whichever is less work."""
    frame = left._frame
    if can_underflow(left._flat) or can_underflow(right._flat):
        return None
    pairs = len(left._sets) * len(right._sets)
    if len(frame) <= MOST_DENSE_LABELS and pairs > 2 * _transform_cost(frame):
        sets = list(range(frame.subset_count))
        masses = shared_sets.product_by_transform(
            left._flat, np.array(left._sets), right._flat, np.array(right._sets), len(sets), conjunctive
        )
    elif pairs <= _MOST_PAIRS:
        left_bits = frame.pack(left._sets)[:, None]
        right_bits = frame.pack(right._sets)
        target_bits = left_bits & right_bits if conjunctive else left_bits | right_bits
        sets, targets = distinct_masks(target_bits.reshape(-1, frame.words))
        if len(sets) > MOST_FOCAL_SETS:
            return None
        targets = targets.reshape(len(left._sets), len(right._sets))
        masses = shared_sets.product_by_pairs(left._flat, right._flat, targets, len(sets))
    else:
        return None
    return Mass._of(frame, sets, masses.reshape(len(sets), *left.shape))


def _combine_item_by_item(sources: list[Mass], rule: str) -> Mass:
    """The combination by any rule, with no underflow."""
    if rule not in _PRODUCT_RULES and any(np.isinf(source._conflict).any() for source in sources):
        raise InputError(
            f"The {rule} rule cannot take a mass function that total conflict has left undefined."
        )
    frame = sources[0]._frame
    shape = sources[0].shape
    whole = frame.pack([frame.whole])[0]
    source_count = len(sources)
    item_count = math.prod(shape)

    # Put each item's sources side by side.
    by_source = RaggedMasses.join([_to_ragged(source) for source in sources])
    positions = np.arange(source_count * item_count).reshape(source_count, item_count)
    by_item = by_source.take(positions.T.ravel())
    if rule == "cautious":
        dogmatic = is_dogmatic(by_item, whole)
        if dogmatic.any():
            raise InputError(
                "The cautious rule needs some mass on the whole frame, and source "
                f"{dogmatic.argmax() % source_count} (from 0) has none. Discount it a little first."
            )

    states = as_states(rule, by_item, whole)
    states = merge_states(rule, states, even_starts(item_count, source_count))
    masses, conflict = finish(rule, states, np.full(item_count, source_count), whole)
    if rule != "dempster":  # a Mass records only the conflict that Dempster's normalisation took out
        conflict = np.zeros(item_count)
    return _from_ragged(masses, frame, conflict.reshape(shape))


def _to_ragged(mass: Mass) -> RaggedMasses:
    """The batch's items in order, each with only its own focal sets."""
    mantissa = mass._flat
    items, rows = np.nonzero(mantissa.T)
    if mass._exponent is None:
        exponent = np.zeros(len(rows), np.int64)
    else:
        exponent = mass._exponent.reshape(mantissa.shape)[rows, items]
    starts = starts_of(np.bincount(items, minlength=mantissa.shape[1]))
    return RaggedMasses(mass._frame.pack(mass._sets)[rows], mantissa[rows, items], exponent, starts)


def _from_ragged(masses: RaggedMasses, frame: Frame, conflict: np.ndarray) -> Mass:
    """The inverse of ``_to_ragged``. ``conflict`` gives the batch its shape."""
    sets, rows = distinct_masks(masses.bits)
    items = masses.owners
    fractions, shifts = np.frexp(masses.mantissa)
    mantissa = np.zeros((len(sets), len(masses)))
    exponent = np.zeros((len(sets), len(masses)), np.int64)
    mantissa[rows, items] = fractions
    exponent[rows, items] = masses.exponent + shifts

    mantissa = mantissa.reshape(len(sets), *conflict.shape)
    exponent = exponent.reshape(mantissa.shape)
    if exponent.min(initial=0) > _LOWEST_PLAIN_EXPONENT:
        return Mass._of(frame, sets, scaled(mantissa, exponent), None, conflict)
    return Mass._of(frame, sets, mantissa, exponent, conflict)
