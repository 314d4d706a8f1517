"""Mass functions, singly or in batches."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.belief.decisions import choose, label_shares
from dsfusion_core.belief.frames import EMPTY, MOST_FOCAL_SETS, WHOLE, Frame, Subset, as_labels
from dsfusion_core.belief.layout import FloatOrArray, MassLayout
from dsfusion_core.belief.singletons import check_masses
from dsfusion_core.belief.tables import MEASURES, check_table_fits, masses_to_measure, measure_to_masses
from dsfusion_core.foundation.errors import InputError, check_choice, listing

_OVERLAP_ROWS = 256  # a bound on memory: 128 MiB of overlaps at the limit on focal sets


def _labels_named(subsets: Iterable[Subset]) -> list[str]:
    """The labels that occur in the subsets, sorted."""
    labels: set[str] = set()
    for subset in subsets:
        labels.update(as_labels(subset))
    return sorted(labels - {WHOLE, EMPTY})


def _overlaps(members: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """The matrix of |A and B| for sets of shape (n_sets, n_labels), a few rows at a time."""
    for start in range(0, len(members), _OVERLAP_ROWS):
        rows = slice(start, start + _OVERLAP_ROWS)
        yield rows, members[rows] @ members.T


class Mass(MassLayout):
    """A mass function, or a batch of them.

    A subset is written ``"a|b"``, ``"*"`` for the whole frame or ``"{}"`` for the empty set, or is an
    iterable of labels. ``mass[subset]`` is its mass. Masses that are arrays make a batch of their shape.
    Every result then has that shape, with any axis of labels or subsets last.

    Parameters
    ----------
    masses : mapping from subset to float or array-like
        The mass of each focal set. Arrays broadcast together. Sums within 1% of 1 are rescaled.
    frame : iterable of str, or str, optional
        All the possible labels, up to 1,024. By default it is the labels named, sorted.

    Raises
    ------
    InputError
        If a mass is negative or NaN, the sum is not 1, a set is repeated or a label is outside the frame.

    References
    ----------
    Shafer, G. (1976). A Mathematical Theory of Evidence. Princeton University Press.

    Examples
    --------
    >>> from dsfusion_core.belief import Mass
    >>> mass = Mass({"a": 0.5, "a|b": 0.25, "*": 0.25}, frame=["a", "b", "c"])
    >>> print(mass.belief("a|b"), mass.plausibility("b"), mass.decide())
    0.75 0.5 a
    >>> Mass({"a": [0.9, 0.2], "b": [0.1, 0.8]}).decide().tolist()
    ['a', 'b']
    """

    def __init__(self, masses: Mapping[Any, ArrayLike], frame: Iterable[object] | None = None) -> None:
        if not 0 < len(masses) <= MOST_FOCAL_SETS:
            raise InputError(
                f"A mass function needs from 1 to {MOST_FOCAL_SETS:,} focal sets; got {len(masses):,}."
            )
        checked_frame = Frame.of(_labels_named(masses) if frame is None else frame)
        sets = [checked_frame.mask(subset) for subset in masses]
        if len(set(sets)) < len(sets):
            twice = next(mask for mask in sets if sets.count(mask) > 1)
            raise InputError(
                f"The focal set {checked_frame.name(twice)!r} is given twice. Give its mass once."
            )

        values = np.stack(np.broadcast_arrays(*masses.values()), axis=-1)
        built = self._from_masses(checked_frame, sets, values)._compact()
        vars(self).update(vars(built))  # take over its arrays, in whichever form it holds them

    @classmethod
    def _from_masses(cls, frame: Frame, sets: list[int], values: ArrayLike) -> Self:
        """From a user's masses of shape (..., n_sets), which are checked."""
        masses = check_masses(values)
        if masses.shape[-1] != len(sets):
            raise InputError(
                f"A frame of {len(frame)} needs {len(sets):,} values on the last axis; got {masses.shape[-1]:,}."
            )
        return cls._of(frame, sets, np.moveaxis(masses, -1, 0))

    @classmethod
    def vacuous(cls, frame: Iterable[object]) -> Self:
        """Make the mass function of total ignorance.

        Parameters
        ----------
        frame : iterable of str, or str
            All the possible labels.

        Returns
        -------
        Mass
            All its mass is on the frame.
        """
        return cls({WHOLE: 1.0}, frame)

    @classmethod
    def from_singletons(cls, masses: ArrayLike, frame: Iterable[object]) -> Self:
        """Make mass functions whose focal sets are single labels and the frame.

        Parameters
        ----------
        masses : array-like of shape (..., n_labels + 1)
            Each label's mass, then the frame's.
        frame : iterable of str, or str
            The labels, in the order of the masses.

        Returns
        -------
        Mass
            A batch with the shape of the leading axes.

        Raises
        ------
        InputError
            If the last axis has the wrong length, or does not hold masses.
        """
        checked_frame = Frame.of(frame)
        singletons = [1 << position for position in range(len(checked_frame))]
        mass = cls._from_masses(checked_frame, [*singletons, checked_frame.whole], masses)
        if len(checked_frame) == 1:  # the one label is also the frame, so its two masses add up
            return mass._transferred(mass._sets)
        return mass

    @classmethod
    def from_table(cls, values: ArrayLike, frame: Iterable[object], of: str = "mass") -> Self:
        """Make mass functions from a measure of every subset. This is the inverse of ``table``.

        Parameters
        ----------
        values : array-like of shape (..., 2**n_labels)
            Entry k is for the subset whose labels are the bits of k.
        frame : iterable of str, or str
            Up to 16 labels. The first is the lowest bit.
        of : {"mass", "belief", "plausibility", "commonality"}
            What the values are.

        Returns
        -------
        Mass
            A batch with the shape of the leading axes.

        Raises
        ------
        InputError
            If the frame is too large, or the values are not those of a mass function on it.
        """
        check_choice("of", of, MEASURES)
        checked_frame = Frame.of(frame)
        table = np.moveaxis(np.array(values, float, ndmin=1), -1, 0)
        check_table_fits(checked_frame)
        if len(table) == checked_frame.subset_count:  # any other length is refused below
            table = measure_to_masses(table, of)
        sets = list(range(checked_frame.subset_count))
        return cls._from_masses(checked_frame, sets, np.moveaxis(table, 0, -1))._compact()

    def to_dict(self) -> dict[str, FloatOrArray]:
        """List the focal sets and their masses.

        Returns
        -------
        dict from str to float or ndarray
            Each set's mass, smallest sets first. For a batch it is an array of the batch's shape.
        """
        masses = dict(zip(self._sets, np.moveaxis(self._values, -1, 0), strict=True))
        by_name = {}
        for mask in sorted(masses, key=lambda mask: (mask.bit_count(), self._frame.name(mask))):
            mass = masses[mask]
            if mass.any():
                by_name[self._frame.name(mask)] = mass if self.shape else float(mass)
        return by_name

    def __repr__(self) -> str:
        if self.shape:
            return f"<Mass batch of shape {self.shape} on {listing(self.frame)}>"
        rounded = {name: float(f"{mass:.6g}") for name, mass in self.to_dict().items()}
        return f"Mass({rounded}, frame={list(self.frame)})"

    def _total(self, weights: Sequence[float] | np.ndarray) -> FloatOrArray:
        """The sum of the masses, each times its set's weight. With booleans, the sum of those marked."""
        sums = self._weighted_sums(np.array(weights, float)[:, None])[..., 0]
        return sums[()]

    def __getitem__(self, subset: Subset) -> FloatOrArray:
        mask = self._frame.mask(subset)
        return self._total([focal == mask for focal in self._sets])

    def belief(self, subset: Subset) -> FloatOrArray:
        """Measure how far the evidence implies a subset A.

        Parameters
        ----------
        subset : str or iterable of str
            The set A.

        Returns
        -------
        float or ndarray
            bel(A), the sum of m(B) over the non-empty subsets B of A.
        """
        mask = self._frame.mask(subset)
        return self._total([focal != 0 and (focal & mask) == focal for focal in self._sets])

    def plausibility(self, subset: Subset) -> FloatOrArray:
        """Measure how far the evidence allows a subset A.

        Parameters
        ----------
        subset : str or iterable of str
            The set A.

        Returns
        -------
        float or ndarray
            pl(A), the sum of m(B) over the sets B that meet A.
        """
        mask = self._frame.mask(subset)
        return self._total([(focal & mask) != 0 for focal in self._sets])

    def commonality(self, subset: Subset) -> FloatOrArray:
        """Measure the mass that is free to move to every label of a subset A.

        Parameters
        ----------
        subset : str or iterable of str
            The set A.

        Returns
        -------
        float or ndarray
            q(A), the sum of m(B) over the supersets B of A.
        """
        mask = self._frame.mask(subset)
        return self._total([(focal & mask) == mask for focal in self._sets])

    def table(self, of: str = "mass") -> np.ndarray:
        """Compute a measure of every subset, by the fast Moebius transform.

        Parameters
        ----------
        of : {"mass", "belief", "plausibility", "commonality"}
            The measure.

        Returns
        -------
        ndarray of shape (..., 2**n_labels)
            Entry k is for the subset whose labels are the bits of k.

        Raises
        ------
        InputError
            If the frame has more than 16 labels.

        References
        ----------
        Kennes, R. (1992). Computational aspects of the Moebius transformation of graphs. IEEE Transactions
        on Systems, Man, and Cybernetics 22(2).
        """
        check_choice("of", of, MEASURES)
        check_table_fits(self._frame)
        masses = np.zeros((self._frame.subset_count, *self.shape))
        masses[self._sets] = np.moveaxis(self._values, -1, 0)
        return np.moveaxis(masses_to_measure(masses, of), 0, -1)

    def _scores(self, by: str) -> np.ndarray:
        """Each label's score after normalising, of shape (..., n_labels)."""
        mass = self.normalised()
        return mass._weighted_sums(label_shares(self._frame.members(mass._sets), by))

    def pignistic(self) -> np.ndarray:
        """Share each set's mass equally among its labels, after normalising.

        Returns
        -------
        ndarray of shape (..., n_labels)
            BetP(x), the sum of ``m(A) / |A|`` over the sets A that hold x.

        References
        ----------
        Smets, P. and Kennes, R. (1994). The transferable belief model. Artificial Intelligence 66(2).
        """
        return self._scores("pignistic")

    def plausibility_transform(self) -> np.ndarray:
        """Scale the labels' plausibilities to sum to 1.

        Returns
        -------
        ndarray of shape (..., n_labels)
            A probability for each label.

        References
        ----------
        Cobb, B. R. and Shenoy, P. P. (2006). On the plausibility transformation method for translating
        belief function models to probability models. International Journal of Approximate Reasoning 41(3).
        """
        scores = self._scores("plausibility")
        return scores / scores.sum(axis=-1, keepdims=True)

    def decide(self, by: str = "pignistic", at_least: float = 0.0) -> Any:
        """Choose the label with the highest score after normalising, or abstain.

        Parameters
        ----------
        by : {"pignistic", "belief", "plausibility"}
            The score.
        at_least : float
            The lowest score that makes a decision, from 0 to 1.

        Returns
        -------
        str or None, or an ndarray of them for a batch
            None on a tie, under total conflict, and where the score is under ``at_least``.
        """
        outcomes = np.array([*self.frame, None], object)  # no decision is -1, which picks the None
        return outcomes[choose(self._scores(by), at_least)]

    def discount(self, reliability: ArrayLike | Mapping[Any, ArrayLike]) -> Self:
        """Keep a share of each mass, and give the rest to the frame.

        Parameters
        ----------
        reliability : float, array-like, or mapping from subset to those
            The share to keep, from 0 to 1. An array broadcasts against the batch. A mapping discounts by
            context: each value says how far to rely on the source when the truth is in that subset.

        Returns
        -------
        Mass
            The discounted function.

        Raises
        ------
        InputError
            If a reliability is not between 0 and 1.

        References
        ----------
        Mercier, D., Quost, B. and Denoeux, T. (2008). Refined modeling of sensor reliability in the belief
        function framework using contextual discounting. Information Fusion 9(2).
        """
        # Shafer's discounting is the case of one context, the whole frame.
        by_context = reliability if isinstance(reliability, Mapping) else {WHOLE: reliability}
        mass = self
        for context, given in by_context.items():
            share = np.asarray(given, float)
            mask = self._frame.mask(context)
            if not ((share >= 0) & (share <= 1)).all():
                raise InputError(f"reliability must be between 0 and 1; got {given!r}.")
            mass = mass._broadcast_to(np.broadcast_shapes(mass.shape, share.shape))

            # share * m(A) stays on A, and (1 - share) * m(A) goes to the union of A and the context.
            sets = mass._sets + [focal | mask for focal in mass._sets]
            mantissa = np.concatenate([mass._mantissa * share, mass._mantissa * (1 - share)])
            exponent = None if mass._exponent is None else np.concatenate([mass._exponent, mass._exponent])
            mass = self._of(self._frame, sets, mantissa, exponent, mass._conflict)._transferred(sets)
        return mass

    def condition(self, subset: Subset) -> Self:
        """Take it as certain that the truth is in a subset (Dempster's conditioning).

        Parameters
        ----------
        subset : str or iterable of str
            The set that holds the truth.

        Returns
        -------
        Mass
            Each mass has moved to its set's intersection with the subset, and the result is normalised.
        """
        mask = self._frame.mask(subset)
        return self._transferred([focal & mask for focal in self._sets]).normalised()

    def coarsen(self, groups: Mapping[str, Subset]) -> Self:
        """Move to a coarser frame, whose labels are groups of this one's.

        Parameters
        ----------
        groups : mapping from str to subset
            Each new label, and the labels that it stands for.

        Returns
        -------
        Mass
            Each mass has moved to the set of all the groups that its own set meets.

        Raises
        ------
        InputError
            If the groups do not hold each label exactly once.
        """
        masks = [self._frame.mask(subset) for subset in groups.values()]
        labels_named = sum(mask.bit_count() for mask in masks)
        if 0 in masks or labels_named != len(self._frame) or sum(masks) != self._frame.whole:
            raise InputError(f"The groups must hold each of {listing(self.frame)} exactly once.")
        targets = []
        for focal in self._sets:
            groups_met = [position for position, mask in enumerate(masks) if focal & mask]
            targets.append(sum(1 << position for position in groups_met))
        return self._transferred(targets, Frame.of(groups))

    def refine(self, parts: Mapping[str, Subset]) -> Self:
        """Move to a finer frame, in which a label is split into parts.

        Parameters
        ----------
        parts : mapping from str to subset
            A label, and the new labels that it stands for. A label not named stays as it is.

        Returns
        -------
        Mass
            Each mass has moved to the set of all the parts of its own set's labels.

        Raises
        ------
        InputError
            If a key is not in the frame, a label has no part, or a part is named twice.
        """
        self._frame.mask(list(parts))  # refuses a label outside the frame
        parts_by_label = [as_labels(parts.get(label, label)) for label in self.frame]
        if not all(parts_by_label):
            raise InputError("Each label needs at least one part.")
        finer = Frame.of(part for labels in parts_by_label for part in labels)
        masks = [finer.mask(labels) for labels in parts_by_label]
        targets = []
        for focal in self._sets:
            targets.append(sum(mask for position, mask in enumerate(masks) if focal & (1 << position)))
        return self._transferred(targets, finer)

    def distance(self, other: "Mass") -> FloatOrArray:
        """Compute Jousselme's distance to another mass function.

        Parameters
        ----------
        other : Mass
            On the same labels. Batches broadcast.

        Returns
        -------
        float or ndarray
            ``sqrt((m1 - m2)' J (m1 - m2) / 2)``, from 0 to 1, where J holds the sets' Jaccard indices.

        References
        ----------
        Jousselme, A.-L., Grenier, D. and Bosse, E. (2001). A new distance between two bodies of evidence.
        Information Fusion 2(2).
        """
        other = other._reordered_as(self._frame)
        shape = np.broadcast_shapes(self.shape, other.shape)

        # m1 - m2, on the focal sets of either.
        sets = self._sets + other._sets
        signed = [self._broadcast_to(shape)._values, -other._broadcast_to(shape)._values]
        rows_of_both = np.moveaxis(np.concatenate(signed, axis=-1), -1, 0)
        difference = self._of(self._frame, sets, rows_of_both)._transferred(sets)

        values = difference._values
        members = self._frame.members(difference._sets)
        sizes = members.sum(axis=1)
        total = np.where(np.isinf(self._conflict + other._conflict), np.nan, 0.0)
        for rows, overlap in _overlaps(members):
            # J(A, B) = |A and B| / |A or B|, and 1 for two empty sets.
            union = sizes[rows, None] + sizes - overlap
            jaccard = np.where(union > 0, overlap / np.maximum(union, 1), 1.0)
            total = total + (values[..., rows] * (values @ jaccard.T)).sum(axis=-1)
        return np.sqrt(np.maximum(total, 0) / 2)[()]

    def nonspecificity(self) -> FloatOrArray:
        """Measure how imprecise the evidence is, after normalising.

        Returns
        -------
        float or ndarray
            The sum of ``m(A) log2 |A|``, in bits.

        References
        ----------
        Dubois, D. and Prade, H. (1985). A note on measures of specificity for fuzzy sets. International
        Journal of General Systems 10(4).
        """
        mass = self.normalised()
        return mass._total(np.log2([focal.bit_count() for focal in mass._sets]))

    def discord(self) -> FloatOrArray:
        """Measure how far the evidence contradicts itself, after normalising.

        Returns
        -------
        float or ndarray
            Minus the sum of m(A) log2 BetP(A), in bits. For a probability it is Shannon's entropy.

        References
        ----------
        Klir, G. J. and Ramer, A. (1990). Uncertainty in the Dempster-Shafer theory: a critical
        re-examination. International Journal of General Systems 18(2).
        """
        mass = self.normalised()
        values = mass._values
        members = self._frame.members(mass._sets)
        sizes = members.sum(axis=1)
        total = np.where(np.isinf(mass._conflict), np.nan, 0.0)
        for rows, overlap in _overlaps(members):
            pignistic = values @ (overlap / sizes).T  # BetP(A) = sum of m(B) |A and B| / |B|
            logs = np.log2(np.where(pignistic > 0, pignistic, 1))
            total = total - (values[..., rows] * logs).sum(axis=-1)
        return total[()]
