"""A member is one classifier on one view, calibrated on rows that were held out from it."""

import time
import warnings
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, clone
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC, LinearSVC
from sklearn.tree import DecisionTreeClassifier

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.late_fusion.training import LateFusionTraining
from dsfusion_core.learning.shared.contract import FittedPart
from dsfusion_core.learning.shared.folds import NO_FOLD, classes_in_turn
from dsfusion_core.learning.shared.resampling import resample
from dsfusion_core.learning.shared.scoring import LEAST_POWER, fit_softmax, row_weights
from dsfusion_core.learning.templates.estimator import TemplateClassifier

DEFAULT_MEMBERS = ("knn", "lda", "qda", "mlp", "tree", "svm")
MEMBERS = (*DEFAULT_MEMBERS, "linear-svm", "forest", "templates")

MemberKind: TypeAlias = str | BaseEstimator
"""One of ``MEMBERS``, or any scikit-learn classifier."""

# These are chosen by hand.
_MOST_ROWS = {"svm": 5_000, "knn": 20_000, "templates": 20_000}  # their cost grows faster than the rows
_MLP_ROWS_SEEN = 50_000  # over all epochs
_PROBABILITY_FLOOR = 0.01  # shared among the classes, so that no logarithm is infinite
_LONGEST_CAUSE = 160  # characters of an error that a note repeats


@dataclass(frozen=True)
class MemberOptions:
    """How one member is made."""

    view: str
    columns: np.ndarray  # the view's positions in the training set
    name: str
    kind: MemberKind
    resampling: str
    balanced: bool


@dataclass(frozen=True, eq=False)
class Member:
    """A fitted classifier with its calibration."""

    name: str  # VIEW:NAME
    view: str
    classifier: BaseEstimator
    coefficients: np.ndarray  # (2,): of the classifier's log-odds and of the log prior
    log_prior: np.ndarray  # (classes,)

    def probabilities(self, z: np.ndarray, has_view: np.ndarray) -> np.ndarray:
        """(rows, classes) for the scaled rows of its view. It abstains, with NaN, on rows that lack the view."""
        probabilities = np.full((len(z), len(self.log_prior)), np.nan)
        if has_view.any():
            terms = _calibration_terms(self.classifier, z[has_view], self.log_prior)
            probabilities[has_view] = softmax(np.tensordot(self.coefficients, terms, 1), axis=1)
        return probabilities


@dataclass(eq=False)
class FittedMember(FittedPart):
    """The result of one task."""

    member: Member | None  # None if it could not be fitted
    held_out: np.ndarray  # (rows, classes): its out-of-fold probabilities


def has_any_feature(x: np.ndarray) -> np.ndarray:
    """Whether each row has at least one known cell."""
    return ~np.isnan(x).all(axis=1)


def _built_in(kind: str, n_rows: int, n_features: int, seed: int, balanced: bool) -> BaseEstimator:
    """An unfitted classifier, sized for its rows. Every setting here is chosen by hand."""
    class_weight = "balanced" if balanced else None
    if kind == "knn":
        n_neighbours = int(np.clip(np.sqrt(n_rows) / 4, min(3, n_rows), 25))
        return KNeighborsClassifier(n_neighbours, weights="distance", algorithm="brute")
    if kind == "lda":
        return LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
    if kind == "qda":
        return make_pipeline(
            PCA(n_components=min(30, n_features, n_rows - 1), random_state=seed),
            QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=0.1),
        )
    if kind == "mlp":
        return MLPClassifier(
            hidden_layer_sizes=(64,),
            alpha=0.05,
            batch_size=min(n_rows, 200),
            learning_rate_init=0.01,
            max_iter=int(np.clip(_MLP_ROWS_SEEN / n_rows, 5, 100)),
            tol=1e-3,
            n_iter_no_change=4,
            random_state=seed,
        )
    if kind == "tree":
        return DecisionTreeClassifier(
            min_samples_leaf=1 + int(np.log10(n_rows)),
            max_features=min(n_features, 60),
            class_weight=class_weight,
            random_state=seed,
        )
    if kind == "svm":
        return SVC(C=3, class_weight=class_weight)
    if kind == "linear-svm":
        return LinearSVC(class_weight=class_weight, random_state=seed)
    if kind == "templates":
        return TemplateClassifier(tabular=True, random_state=seed)
    return ExtraTreesClassifier(class_weight=class_weight, random_state=seed)


def _seeded_clone(classifier: BaseEstimator, seed: int) -> BaseEstimator:
    """A copy of a user's classifier, with a seed wherever it had none."""
    copy = clone(classifier)
    for name, value in copy.get_params().items():
        if name.endswith("random_state") and value is None:
            copy.set_params(**{name: seed})
    return copy


def _calibration_terms(classifier: BaseEstimator, z: np.ndarray, log_prior: np.ndarray) -> np.ndarray:
    """(2, rows, classes): the classifier's centred log-odds, and the log prior that they may hold."""
    n_classes = len(log_prior)
    if hasattr(classifier, "predict_proba"):
        scores = np.log(classifier.predict_proba(z).astype(float) + _PROBABILITY_FLOOR / n_classes)
    elif hasattr(classifier, "decision_function"):
        scores = classifier.decision_function(z).astype(float)
        if scores.ndim == 1:
            scores = np.column_stack([-scores, scores])
    else:
        scores = (classifier.predict(z)[:, None] == classifier.classes_).astype(float)
    if not np.isfinite(scores).all():
        raise ValueError("its scores are not finite")

    # A class that the classifier never saw gets the row's lowest score.
    log_odds = np.repeat(scores.min(axis=1, keepdims=True), n_classes, axis=1)
    log_odds[:, classifier.classes_] = scores
    centred = log_odds - log_odds.mean(axis=1, keepdims=True)
    return np.array([centred, np.broadcast_to(log_prior, centred.shape)])


def _calibrate(terms: np.ndarray, y: np.ndarray, balanced: bool) -> np.ndarray:
    """The coefficients of the two terms, from the rows that have an out-of-fold answer."""
    scored = np.isfinite(terms[0, :, 0])
    if len(np.unique(y[scored])) < 2:
        return np.array([1.0, 0.0])
    coefficients = fit_softmax(terms[:, scored], y[scored], row_weights(y[scored], balanced)).coefficients
    if coefficients[0] <= LEAST_POWER:  # no better than chance
        return np.array([LEAST_POWER, -LEAST_POWER if balanced else 1.0])
    return coefficients


def fit_member(training: LateFusionTraining, options: MemberOptions) -> FittedMember:
    """Fit a member on all the rows, and once more without each inner fold to calibrate it.

    Scaling and resampling see only the rows that a classifier is fitted on.
    """
    started = time.perf_counter()
    name = f"{options.view}:{options.name}"
    random = generator(training.seed, "member", options.view, options.name)
    has_view = has_any_feature(training.x[:, options.columns])
    log_prior = np.log((np.bincount(training.y, minlength=training.n_classes) + 1) / len(training.y))
    notes: list[str] = []

    def fit(z: np.ndarray, use: np.ndarray) -> BaseEstimator:
        seed = int(random.integers(2**31))
        rows = random.permutation(np.flatnonzero(use))
        kind = options.kind
        if isinstance(kind, str) and kind in _MOST_ROWS and len(rows) > _MOST_ROWS[kind]:
            rows = classes_in_turn(rows, training.y)[: _MOST_ROWS[kind]]
        sample = resample(z[rows], training.y[rows], options.resampling, seed, training.labels)
        notes.extend(sample.notes)
        if isinstance(kind, str):
            n_rows, n_features = sample.x.shape
            return _built_in(kind, n_rows, n_features, seed, options.balanced).fit(sample.x, sample.y)
        return _seeded_clone(kind, seed).fit(sample.x, sample.y)

    terms = np.full((2, len(training.y), training.n_classes), np.nan)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # convergence and collinearity show in the held-out scores
            classifier = fit(training.scaled_view(options.view, options.columns, NO_FOLD), has_view)
            for fold in np.unique(training.inner_folds).tolist():
                z = training.scaled_view(options.view, options.columns, fold)
                held = has_view & (training.inner_folds == fold)
                others = has_view & ~held
                if held.any() and len(np.unique(training.y[others])) > 1:
                    terms[:, held] = _calibration_terms(fit(z, others), z[held], log_prior)
    except Exception as error:  # any classifier may be given, and may raise anything
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE]
        note = f"the member {name} could not be fitted, and was dropped ({cause})"
        return FittedMember(None, terms[0], notes=[note])

    coefficients = _calibrate(terms, training.y, options.balanced)
    return FittedMember(
        member=Member(name, options.view, classifier, coefficients, log_prior),
        held_out=softmax(np.tensordot(coefficients, terms, 1), axis=1),
        notes=notes,
        seconds=time.perf_counter() - started,
    )
