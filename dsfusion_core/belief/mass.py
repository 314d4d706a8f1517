"""Mass functions, singly or in batches."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dsfusion_core.belief.batches import MOST_DENSE_LABELS, transformed
from dsfusion_core.belief.decisions import choose, shares
from dsfusion_core.belief.frames import EMPTY, MOST_FOCAL_SETS, WHOLE, Frame, Subset, split_focal
from dsfusion_core.belief.layout import Layout
from dsfusion_core.belief.singletons import check_masses
from dsfusion_core.foundation.errors import InputError, check_choice, listing


def _check_dense(frame: Frame) -> None:
    if len(frame) > MOST_DENSE_LABELS:
        raise InputError(
            f"A table of all subsets is limited to {MOST_DENSE_LABELS} labels; the frame has {len(frame)}."
        )


class Mass(Layout):
    """A mass function, or a batch of them.

    ``Mass({"a": 0.5, "a|b": 0.3, "*": 0.2}, frame=["a", "b", "c"])``. Masses that are arrays make a batch
    of their shape, and every result then has that shape, with any axis of labels or subsets last.
    Without a frame, it is the labels named, sorted. Sums within 1% of 1 are rescaled.
    """

    def __init__(self, masses: Mapping[Any, ArrayLike], frame: Iterable[object] | None = None) -> None:
        if not 0 < len(masses) <= MOST_FOCAL_SETS:
            raise InputError(
                f"A mass function needs from 1 to {MOST_FOCAL_SETS:,} focal sets; got {len(masses):,}."
            )
        if frame is None:
            named = (
                split_focal(subset) if isinstance(subset, str) else map(str, subset) for subset in masses
            )
            frame = sorted(set().union(*named) - {WHOLE, EMPTY})
        within = Frame.of(frame)
        sets = [within.mask(subset) for subset in masses]
        if len(set(sets)) < len(sets):
            twice = next(mask for mask in sets if sets.count(mask) > 1)
            raise InputError(f"The focal set {within.name(twice)!r} is given twice. Give its mass once.")
        values = check_masses(np.stack(np.broadcast_arrays(*masses.values()), axis=-1))
        vars(self).update(vars(self._of(within, sets, np.moveaxis(values, -1, 0))._compact()))

    @classmethod
    def _from_rows(cls, frame: Frame, sets: list[int], values: ArrayLike) -> Self:
        masses = check_masses(values)
        if masses.shape[-1] != len(sets):
            raise InputError(
                f"A frame of {len(frame)} needs {len(sets):,} values on the last axis; got {masses.shape[-1]:,}."
            )
        return cls._of(frame, sets, np.moveaxis(masses, -1, 0))

    @classmethod
    def vacuous(cls, frame: Iterable[object]) -> Self:
        return cls({WHOLE: 1.0}, frame)

    @classmethod
    def from_singletons(cls, masses: ArrayLike, frame: Iterable[object]) -> Self:
        """From (..., labels + 1): each label's mass, then the frame's."""
        within = Frame.of(frame)
        mass = cls._from_rows(within, [*(1 << k for k in range(len(within))), within.whole], masses)
        return mass if len(within) > 1 else mass._moved(mass._sets)

    @classmethod
    def from_table(cls, values: ArrayLike, frame: Iterable[object], of: str = "mass") -> Self:
        """The inverse of ``table``."""
        check_choice("of", of, ("mass", "belief", "plausibility", "commonality"))
        within, dense = Frame.of(frame), np.moveaxis(np.array(values, float, ndmin=1), -1, 0)
        _check_dense(within)
        if of != "mass" and len(dense) == within.whole + 1:
            if of != "commonality":  # to the sums over subsets, with the empty set's mass in them
                dense = 1 - (dense[::-1] if of == "plausibility" else dense[-1] - dense)
            dense = transformed(dense, upward=of == "commonality", inverse=True)
            dense[np.abs(dense) < 1e-14] = 0
        return cls._from_rows(within, list(range(within.whole + 1)), np.moveaxis(dense, 0, -1))._compact()

    def to_dict(self) -> dict[str, Any]:
        """Each focal set's mass, smallest sets first: a float, or an array for a batch."""
        masses = dict(zip(self._sets, np.moveaxis(self._values, -1, 0), strict=True))
        order = sorted(masses, key=lambda mask: (mask.bit_count(), self._frame.name(mask)))
        return {
            self._frame.name(s): masses[s] if self.shape else float(masses[s])
            for s in order
            if masses[s].any()
        }

    def __repr__(self) -> str:
        if self.shape:
            return f"<Mass batch of shape {self.shape} on {listing(self.frame)}>"
        return f"Mass({ {name: float(f'{mass:.6g}') for name, mass in self.to_dict().items()} }, frame={list(self.frame)})"

    def _total(self, chosen: Sequence[bool]) -> Any:
        return self._weighted(np.array(chosen, float)[:, None])[..., 0][()]

    def __getitem__(self, subset: Subset) -> Any:
        mask = self._frame.mask(subset)
        return self._total([focal == mask for focal in self._sets])

    def belief(self, subset: Subset) -> Any:
        mask = self._frame.mask(subset)
        return self._total([focal != 0 and focal & mask == focal for focal in self._sets])

    def plausibility(self, subset: Subset) -> Any:
        mask = self._frame.mask(subset)
        return self._total([focal & mask != 0 for focal in self._sets])

    def commonality(self, subset: Subset) -> Any:
        mask = self._frame.mask(subset)
        return self._total([focal & mask == mask for focal in self._sets])

    def table(self, of: str = "mass") -> np.ndarray:
        """The "mass", "belief", "plausibility" or "commonality" of every subset, by fast Moebius transform.

        The last axis has 2**labels entries; entry k is the subset whose labels are the bits of k.
        """
        check_choice("of", of, ("mass", "belief", "plausibility", "commonality"))
        _check_dense(self._frame)
        dense = np.zeros((self._frame.whole + 1, *self.shape))
        dense[self._sets] = np.moveaxis(self._values, -1, 0)
        if of in ("belief", "plausibility"):
            dense[0] = 0
        if of != "mass":
            dense = transformed(dense, upward=of == "commonality")
        return np.moveaxis(dense[-1] - dense[::-1] if of == "plausibility" else dense, 0, -1)

    def _scores(self, by: str) -> np.ndarray:
        mass = self.normalised()
        return mass._weighted(shares(self._frame.members(mass._sets), by))

    def pignistic(self) -> np.ndarray:
        """(..., labels): each set's mass shared equally among its labels."""
        return self._scores("pignistic")

    def plausibility_transform(self) -> np.ndarray:
        """(..., labels): the labels' plausibilities, scaled to sum to 1."""
        scores = self._scores("plausibility")
        return scores / scores.sum(axis=-1, keepdims=True)

    def decide(self, by: str = "pignistic", at_least: float = 0.0) -> Any:
        """The label with the highest "pignistic" probability, "belief" or "plausibility" after normalising.

        It is None on a tie, under total conflict, and where that score is under ``at_least``.
        """
        return np.array([*self.frame, None], object)[choose(self._scores(by), at_least)]

    def discount(self, reliability: ArrayLike | Mapping[Any, ArrayLike]) -> Self:
        """Keep the share ``reliability`` of each mass, and give the rest to the frame.

        A mapping from subsets to reliabilities discounts by context (Mercier, Quost and Denoeux 2008):
        each says how far to rely on the source when the truth is in that subset.
        """
        mass = self
        for context, given in (
            reliability if isinstance(reliability, Mapping) else {WHOLE: reliability}
        ).items():
            rate, mask = np.asarray(given, float), self._frame.mask(context)
            if not ((rate >= 0) & (rate <= 1)).all():
                raise InputError(f"reliability must be between 0 and 1; got {given!r}.")
            mass = mass._widened(np.broadcast_shapes(mass.shape, rate.shape))
            both = np.concatenate([mass._mantissa * rate, mass._mantissa * (1 - rate)])
            exponent = None if mass._exponent is None else np.concatenate([mass._exponent] * 2)
            sets = [*mass._sets, *(focal | mask for focal in mass._sets)]
            mass = self._of(self._frame, sets, both, exponent, mass._conflict)._moved(sets)
        return mass

    def condition(self, subset: Subset) -> Self:
        """Given that the truth is in the subset (Dempster's conditioning)."""
        mask = self._frame.mask(subset)
        return self._moved([focal & mask for focal in self._sets]).normalised()

    def coarsen(self, groups: Mapping[str, Subset]) -> Self:
        """On a frame of groups that partition this one. A set goes to all the groups that it meets."""
        masks = [self._frame.mask(subset) for subset in groups.values()]
        if (
            0 in masks
            or sum(map(int.bit_count, masks)) != len(self._frame)
            or sum(masks) != self._frame.whole
        ):
            raise InputError(f"The groups must hold each of {listing(self.frame)} exactly once.")
        sets = [sum(1 << k for k, mask in enumerate(masks) if focal & mask) for focal in self._sets]
        return self._moved(sets, Frame.of(groups))

    def refine(self, parts: Mapping[str, Subset]) -> Self:
        """On a finer frame, in which each label stands for its parts. A label not named stays as it is."""
        self._frame.mask(list(parts))
        given = (parts.get(label, label) for label in self.frame)
        split = [split_focal(part) if isinstance(part, str) else list(part) for part in given]
        if not all(split):
            raise InputError("Each label needs at least one part.")
        finer = Frame.of(label for labels in split for label in labels)
        masks = [finer.mask(labels) for labels in split]
        return self._moved(
            [sum(mask for k, mask in enumerate(masks) if focal >> k & 1) for focal in self._sets], finer
        )

    def _overlaps(self, sets: list[int]) -> Iterable[tuple[slice, np.ndarray, np.ndarray]]:
        """Runs of rows of the matrix of |A and B|, with the sets' sizes."""
        members = self._frame.members(sets)
        for low in range(0, len(sets), 256):
            yield slice(low, low + 256), members[low : low + 256] @ members.T, members.sum(axis=1)

    def distance(self, other: "Mass") -> Any:
        """The distance of Jousselme, Grenier and Bosse (2001), from 0 to 1."""
        other, shape = other._on(self._frame), np.broadcast_shapes(self.shape, other.shape)
        gaps = np.concatenate([self._widened(shape)._values, -other._widened(shape)._values], axis=-1)
        gap = self._of(self._frame, self._sets + other._sets, np.moveaxis(gaps, -1, 0))._moved(
            self._sets + other._sets
        )
        values, total = gap._values, np.where(np.isinf(self._conflict + other._conflict), np.nan, 0.0)
        for rows, overlap, sizes in self._overlaps(gap._sets):
            union = sizes[rows, None] + sizes - overlap
            jaccard = np.where(union > 0, overlap / np.maximum(union, 1), 1.0)
            total = total + (values[..., rows] * (values @ jaccard.T)).sum(axis=-1)
        return np.sqrt(np.maximum(total, 0) / 2)[()]

    def nonspecificity(self) -> Any:
        """The mean of log2 of the focal sets' sizes (Dubois and Prade), in bits."""
        mass = self.normalised()
        return mass._weighted(np.log2([mask.bit_count() for mask in mass._sets])[:, None])[..., 0][()]

    def discord(self) -> Any:
        """Klir and Ramer's discord, in bits. For a probability it is Shannon's entropy."""
        mass = self.normalised()
        values, total = mass._values, np.where(np.isinf(mass._conflict), np.nan, 0.0)
        for rows, overlap, sizes in self._overlaps(mass._sets):
            agreement = values @ (overlap / sizes).T
            total = total - (values[..., rows] * np.log2(np.where(agreement > 0, agreement, 1))).sum(axis=-1)
        return total[()]
