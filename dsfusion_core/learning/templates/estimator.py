"""Template matching that is tuned once, and then answers any number of times."""

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from dsfusion_core.foundation.errors import InputError, check_between
from dsfusion_core.learning.shared.contract import RandomStateLike, check_two_classes, seed_of
from dsfusion_core.learning.shared.scaling import Scaler
from dsfusion_core.learning.templates.features import on_sphere
from dsfusion_core.learning.templates.probabilities import class_probabilities
from dsfusion_core.matching.arrays import fit_templates, match_candidates, stack_series
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS, Matches
from dsfusion_core.matching.shapes import could_be_series


class TemplateClassifier(ClassifierMixin, BaseEstimator):
    """Match arrays against the training examples, and fuse the evidence by Dempster's rule.

    It is ``match_arrays`` as an estimator: ``fit`` tunes and calibrates once, and keeps the examples as templates.
    They may be images, series, embeddings, or rows of features.

    Parameters
    ----------
    method : {"auto", "paper"}, default "auto"
        "auto" tunes itself on the templates. "paper" is the mapping of Napoli (2018), as published.
    tabular : bool or "auto", default "auto"
        Whether the rows are features, each in its own unit. Those are standardised, and compared by their distance.
        Other arrays are correlated, which ignores each one's level and scale. "auto" takes rows of fewer than 16
        values for features, so give True for a wider table.
    matters, ignore : sequence of str, optional
        Traits that tell the classes apart, and traits that must not count, as for ``match_arrays``.
    false_alarms : float, default 0.05
        The share of candidates of known classes that ``match`` may give the status "unknown".
    random_state : int, RandomState or None, default 0
        Decides which sources are held out for tuning and calibration.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of the probabilities.
    summary_ : dict
        What tuning chose, and the accuracy on held-out templates.

    References
    ----------
    N. J. Napoli (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models.
    PhD dissertation, University of Virginia. Chapters 2 and 3.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from dsfusion_core.learning import TemplateClassifier
    >>> digits = load_digits()
    >>> model = TemplateClassifier().fit(digits.images[5:], digits.target[5:])
    >>> model.predict(digits.images[:5]).tolist()
    [0, 1, 2, 3, 4]
    >>> model.match(0 * digits.images[:1]).status.tolist()
    ['blank']
    """

    def __init__(
        self,
        method: str = "auto",
        *,
        tabular: bool | Literal["auto"] = "auto",
        matters: Sequence[str] = (),
        ignore: Sequence[str] = (),
        false_alarms: float = DEFAULT_FALSE_ALARMS,
        random_state: RandomStateLike = 0,
    ) -> None:
        self.method = method
        self.tabular = tabular
        self.matters = matters
        self.ignore = ignore
        self.false_alarms = false_alarms
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sources: ArrayLike | None = None,
        calibration: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Self:
        """Take labelled examples as the templates, and tune and calibrate on them.

        Parameters
        ----------
        X : array-like of shape (n_templates, ...)
            Rows, images (height, width) or (height, width, 3), or series (n_samples,) or (n_channels, n_samples).
            Only series may have NaN, for gaps, and come as a list of unequal lengths.
        y : array-like of shape (n_templates,)
            The class of each template.
        sources : array-like of shape (n_templates,), optional
            The source of each template, which holds at most one of each class. By default, the k-th template of
            each class forms source k.
        calibration : tuple of (arrays, labels), optional
            Labelled examples like those to be classified, to learn the probabilities from. By default they are
            learned from held-out templates and from damaged copies of those.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        ValueError
            If a setting is not allowed, a value is not finite, there is one class, or a source has two templates
            of one class.
        """
        check_between("false_alarms", self.false_alarms, 0, 1)
        invariance = Invariance.of(self.matters, self.ignore)
        templates, labels = validate_data(self, stack_series(X), y, allow_nd=True, ensure_all_finite=False)
        check_classification_targets(labels)
        check_two_classes(np.unique(labels))

        self._scaler = None
        if self._are_features(templates.shape[1:], invariance):
            features = check_array(templates, dtype=np.float64, input_name="X")
            self._scaler = Scaler.fit(features)
            templates = on_sphere(self._scaler(features))
        if calibration is not None:
            calibration = (self._as_candidates(calibration[0], may_be_series=True), calibration[1])

        self._library, self._matcher = fit_templates(
            templates, labels, sources, self.method, seed_of(self.random_state), invariance, calibration
        )
        self.classes_ = self._library.frame
        self.summary_ = self._matcher.summary()
        return self

    def match(self, X: ArrayLike) -> Matches:
        """Give the whole result for each candidate: masses, status, confidence and prediction sets.

        Parameters
        ----------
        X : array-like of shape (n_candidates, ...)
            Each of a template's shape. Series may be of any length.

        Returns
        -------
        Matches
            As ``match_arrays`` gives them.
        """
        check_is_fitted(self, "summary_")
        candidates = self._as_candidates(X, self._matcher.takes_series)
        return match_candidates(self._library, self._matcher, candidates, self.false_alarms)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Give the probability of every class for each candidate.

        The chosen class has the match's confidence, as far as it can while it leads. The others share the rest, in
        order of belief. With too few templates to learn a confidence, it has at most 0.75.

        Parameters
        ----------
        X : array-like of shape (n_candidates, ...)
            As for ``match``.

        Returns
        -------
        ndarray of float32, of shape (n_candidates, n_classes)
            They sum to 1, in the order of ``classes_``. They are even for a blank candidate.
        """
        return class_probabilities(self.match(X))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Choose the most probable class for each candidate, even one that ``match`` calls unknown or blank.

        Parameters
        ----------
        X : array-like of shape (n_candidates, ...)
            As for ``match``.

        Returns
        -------
        ndarray of shape (n_candidates,)
            Labels from ``classes_``.
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _are_features(self, shape: tuple[int, ...], invariance: Invariance) -> bool:
        if self.tabular not in (True, False, "auto"):
            raise InputError(f"tabular must be True, False or 'auto'; got {self.tabular!r}.")
        names_traits = invariance != Invariance()
        if self.tabular == "auto":
            return len(shape) == 1 and not could_be_series(shape) and not names_traits
        if self.tabular and len(shape) > 1:
            raise InputError(f"tabular=True takes rows of features; got arrays of the shape {shape}.")
        if self.tabular and names_traits:
            raise InputError(
                "Rows of features have no traits. Leave out matters and ignore, or tabular=True."
            )
        return bool(self.tabular)

    def _as_candidates(self, X: ArrayLike, may_be_series: bool) -> ArrayLike:
        """Checked as scikit-learn does, and treated as the templates were."""
        if self._scaler is not None:
            return on_sphere(self._scaler(validate_data(self, X, reset=False, dtype=np.float64)))
        if may_be_series:
            return X  # of any length, which scikit-learn would refuse; matching checks them
        return validate_data(self, X, reset=False, allow_nd=True)
