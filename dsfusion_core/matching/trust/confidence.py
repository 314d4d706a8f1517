"""The probability that a label is right, with an allowance for the candidate being of a new class.

The constants were chosen on the first 8,000 MNIST digits, the first 800 fonts of Chars74K, and simulated Latin
alphabets.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from dsfusion_core.matching.trust.appearance import Appearance
from dsfusion_core.matching.trust.examples import NOT_IN_FRAME, Clues, LabelledClues, log_distance
from dsfusion_core.matching.trust.regression import FALLING, FREE, RISING, Logistic
from dsfusion_core.matching.views import WIDEST_GAP

_IMAGINED_TIES = 2
_MOST_COPIES_COUNTED = 5
_FEW_EXAMPLES = 1_000
_HIGHEST_TARGET_OF_WRONG = 0.05
_POOR_FIT_QUANTILE = 0.9
_WIDEST_LOG_RATIO = 2.0
_LEAST_CORRELATION = 0.01
# The signs that the first features may take in the odds of being right.
_MAIN_BOUNDS = (RISING, RISING, FALLING, FALLING, RISING, RISING)
_MAIN_PENALTY = 0.3
_APPEARANCE_PENALTY = 1.5  # firmer, since these features are many
_ALIKE_APPEARANCE_PENALTY = 100.0  # for examples that all look alike, which teach little of what looks mean

# The worst-fitting examples set a ceiling, since a linear model can be sure where it has seen nothing.
_WORST_SHARE = 0.05
_LEAST_WORST = 10
_CEILING_FROM_QUANTILE = 0.85
_ABOVE_WORST = 0.2  # how far the ceiling lies above their accuracy
_BEYOND_ALL = 0.5  # the ceiling for a fit that is worse than every example's

_LINEAR_DEVIATIONS = 1.5  # a measure of appearance that is further from the usual counts by its logarithm
_LEAST_SPREAD = 0.02  # of one measure, so that templates that all look alike do not make every candidate odd
_SHRINKAGE = 0.05  # of the textures' correlations
_ODD_QUANTILE = 0.95
_MOST_ODDNESS = 2.0
_USUAL_POSE = 3  # standard deviations

# The allowance for a new class starts at the distance that all but a few simulated new ones exceed,
_NEW_QUANTILE = 0.005
_START_QUANTILES = (0.72, 0.88)  # but within these quantiles of the known examples' distances.
_FAR_QUANTILE = 0.97
_LEAST_ALLOWANCE = 0.105  # once it has started, no answer is over 0.9
_MOST_ALLOWANCE = 0.6
# In log distance: the ramp before the start; and how far past the far quantile it begins and ends its growth.
_RAMP = 0.05
_GROWS_FROM = 0.2
_GROWS_TO = 1.6
# The ranges of oddness over which the allowance is waived: first its growth, and then the least too.
_WAIVES_GROWTH = (0.3, 1.0)
_WAIVES_LEAST = (0.9, 1.3)


@dataclass(frozen=True, eq=False)
class UsualAppearance:
    """How whole examples look, and so how odd another array does."""

    centre: np.ndarray
    spread: np.ndarray
    whitening: np.ndarray
    odd_from: float = 0.0

    @classmethod
    def fit(cls, whole: Appearance) -> Self:
        """From whole examples."""
        measures = np.hstack([whole.texture, whole.pose])
        centre = np.median(measures, axis=0) if measures.size else np.empty(0)
        spread = np.maximum(measures.std(axis=0), _LEAST_SPREAD)
        n_examples, n_textures = whole.texture.shape
        textures = ((measures - centre) / spread)[:, :n_textures]
        shrinkage = _SHRINKAGE + n_textures / n_examples
        correlations = textures.T @ textures / n_examples + shrinkage * np.eye(n_textures)
        unset = cls(centre, spread, np.linalg.inv(np.linalg.cholesky(correlations)).T)
        return cls(
            centre, spread, unset.whitening, float(np.quantile(unset._log_mahalanobis(whole), _ODD_QUANTILE))
        )

    def deviations(self, appearance: Appearance) -> np.ndarray:
        """Each texture, then each pose, in standard deviations from the usual."""
        return (np.hstack([appearance.texture, appearance.pose]) - self.centre) / self.spread

    def pose_deviations(self, appearance: Appearance) -> np.ndarray:
        """Those of the poses alone."""
        return self.deviations(appearance)[:, len(self.whitening) :]

    def _log_mahalanobis(self, appearance: Appearance) -> np.ndarray:
        whitened = self.deviations(appearance)[:, : len(self.whitening)] @ self.whitening
        return np.log((whitened**2).sum(axis=1) + 1)

    def oddness(self, appearance: Appearance) -> np.ndarray:
        """0 for a texture such as most whole examples have, and more for one that looks damaged."""
        return np.clip(self._log_mahalanobis(appearance) - self.odd_from, 0, _MOST_ODDNESS)


def _features(clues: Clues, usual: UsualAppearance, poor_fit_from: float, is_tie: bool = False) -> np.ndarray:
    """How clearly the chosen class leads, how well it fits, and how the candidate's looks change what those mean."""
    lead = np.sqrt(np.minimum(-np.partition(clues.log_support, -2, axis=1)[:, -2], WIDEST_GAP))

    # How much nearer the chosen class is than any other, by their nearest templates alone.
    others = clues.correlations.copy()
    others[np.arange(len(others)), clues.chosen] = 0
    distance = clues.distance
    log_ratio = np.clip(log_distance(others.max(axis=1)) - distance, -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)
    if is_tie:
        lead = log_ratio = np.zeros(len(distance))
    excess = np.maximum(distance - poor_fit_from, 0)

    # Under heavy noise all correlations are small, and then a lead in their ratio means less.
    best = np.maximum(clues.correlations.max(axis=1), _LEAST_CORRELATION)

    # Blur costs fit but few errors, whereas a lost stroke misleads. So each measure of appearance counts alone,
    # and also scales the log ratio and the excess distance.
    deviations = _LINEAR_DEVIATIONS * np.arcsinh(usual.deviations(clues.appearance) / _LINEAR_DEVIATIONS)
    looks = np.column_stack([deviations, usual.oddness(clues.appearance), clues.appearance.noise])
    main = np.column_stack([lead, log_ratio, distance, excess, lead * best, np.log(best), lead * excess])
    return np.hstack([main, looks, looks * log_ratio[:, None], looks * excess[:, None]])


def _example_weights(is_damaged: np.ndarray) -> np.ndarray:
    """Damaged copies are not new examples, so together they count as the whole ones do, or a little more if few."""
    n_damaged = int(np.count_nonzero(is_damaged))
    n_whole = len(is_damaged) - n_damaged
    total = max(n_whole, min(_MOST_COPIES_COUNTED * n_whole, _FEW_EXAMPLES))
    return np.where(is_damaged, min(1.0, total / max(n_damaged, 1)), 1.0)


def _fit_right(
    examples: LabelledClues, usual: UsualAppearance, poor_fit_from: float, appearance_penalty: float
) -> Logistic:
    features = _features(examples.clues, usual, poor_fit_from)
    weights = _example_weights(examples.is_damaged)

    # Platt's (1999) targets stop short of 0 and 1, so a faultless sample does not give certainty.
    is_right = examples.is_right
    target_of_right = 1 - 1 / (weights[is_right].sum() + 2)
    target_of_wrong = min(1 / (weights[~is_right].sum() + 2), _HIGHEST_TARGET_OF_WRONG)
    targets = np.where(is_right, target_of_right, target_of_wrong)

    # A tie is a toss-up. An imagined one keeps a narrow lead doubtful where no example went wrong.
    whole = examples.clues.take(~examples.is_damaged)
    tie = np.median(_features(whole, usual, poor_fit_from, is_tie=True), axis=0)

    # Each class may be more or less reliable than the rest, unless there are too many to learn that.
    chosen = examples.clues.chosen
    n_classes = examples.clues.log_support.shape[1]
    if examples.is_narrowed:
        chosen = np.zeros_like(chosen)
        n_classes = 1
    n_others = features.shape[1] - len(_MAIN_BOUNDS)
    return Logistic.fit(
        np.vstack([features, tie]),
        bounds=[*_MAIN_BOUNDS] + [FREE] * n_others,
        penalties=[_MAIN_PENALTY] * len(_MAIN_BOUNDS) + [appearance_penalty] * n_others,
        classes=np.append(chosen, chosen[0]),
        n_classes=n_classes,
        targets=np.append(targets, 0.5),
        weights=np.append(weights, _IMAGINED_TIES),
    )


def _ceiling_by_fit(examples: LabelledClues) -> np.ndarray:
    """(2, 4): rising log distances, and the highest probability of being right that is allowed at each."""
    distance = examples.clues.distance
    n_worst = max(round(_WORST_SHARE * len(distance)), _LEAST_WORST)
    worst = np.argsort(distance)[-n_worst:]
    among_worst = min(examples.is_right[worst].mean() + _ABOVE_WORST, 1)
    start = min(np.quantile(distance, _CEILING_FROM_QUANTILE), distance[worst].min())
    distances = [start, np.median(distance[worst]), distance.max(), distance.max() + _RAMP]
    return np.array([distances, [1, among_worst, among_worst, min(among_worst, _BEYOND_ALL)]])


def _allowance_knots(whole: LabelledClues) -> np.ndarray:
    """The log distances at which the allowance for a new class is 0, has started, begins to grow, and is full."""
    known = whole.clues.distance
    as_new = whole.clues.without_class(whole.truth).distance
    earliest, latest = np.quantile(known, _START_QUANTILES)
    start = np.clip(np.quantile(as_new, _NEW_QUANTILE), earliest, latest)
    far = np.quantile(known, _FAR_QUANTILE)
    ramp = min(_RAMP, (far - start) / 4) + 1e-6  # noisy examples all lie at nearly one distance
    return np.array([start, start + ramp, far + _GROWS_FROM, far + _GROWS_TO])


@dataclass(frozen=True, eq=False)
class Confidence:
    """A logistic model of being right among the known classes, under a ceiling for a class that is new.

    No example shows how common new classes are, so the ceiling is a rule and not an estimate. It is lowered where
    a candidate fits as poorly as the examples do when their own class is taken away. It is raised again where
    the candidate looks damaged, which explains a poor fit by itself.
    """

    right: Logistic
    usual: UsualAppearance
    poor_fit_from: float
    ceiling_by_fit: np.ndarray
    allowance_knots: np.ndarray | None

    @classmethod
    def fit(cls, examples: LabelledClues, allows_new: bool, look_alike: bool = False) -> Self:
        """From whole examples, and any damaged copies of them. The options are those of ``Calibration.fit``."""
        whole = examples.take(~examples.is_damaged & (examples.truth != NOT_IN_FRAME))
        usual = UsualAppearance.fit(whole.clues.appearance)
        poor_fit_from = float(np.quantile(whole.clues.distance, _POOR_FIT_QUANTILE))
        knots = _allowance_knots(whole) if allows_new else None
        penalty = _ALIKE_APPEARANCE_PENALTY if look_alike else _APPEARANCE_PENALTY
        return cls(
            _fit_right(examples, usual, poor_fit_from, penalty),
            usual,
            poor_fit_from,
            _ceiling_by_fit(examples),
            knots,
        )

    def is_ordinary(self, clues: Clues) -> np.ndarray:
        """Whether each candidate both fits and looks as most whole examples do."""
        looks_usual = self.usual.oddness(clues.appearance) == 0
        has_usual_pose = (np.abs(self.usual.pose_deviations(clues.appearance)) < _USUAL_POSE).all(axis=1)
        return looks_usual & has_usual_pose & (clues.distance <= self.poor_fit_from)

    def among_known(self, clues: Clues) -> np.ndarray:
        """The probability of being right, for a candidate of a class that the templates have."""
        right = self.right(_features(clues, self.usual, self.poor_fit_from), clues.chosen)
        distances, ceilings = self.ceiling_by_fit
        return np.minimum(right, np.interp(clues.distance, distances, ceilings))

    def __call__(self, clues: Clues) -> np.ndarray:
        right = self.among_known(clues)
        if self.allowance_knots is None:
            return right
        least = np.interp(clues.distance, self.allowance_knots[:2], [0, _LEAST_ALLOWANCE])
        growth = np.interp(clues.distance, self.allowance_knots[2:], [0, _MOST_ALLOWANCE - _LEAST_ALLOWANCE])
        oddness = self.usual.oddness(clues.appearance)
        least *= np.interp(oddness, _WAIVES_LEAST, [1, 0])
        growth *= np.interp(oddness, _WAIVES_GROWTH, [1, 0])
        return np.minimum(right, 1 - least - growth)
