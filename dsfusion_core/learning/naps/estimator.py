"""Naive Adaptive Probabilistic Sensor fusion (Napoli 2018, chapter 7)."""

import time
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from dsfusion_core.belief import SingletonEvidence
from dsfusion_core.foundation.errors import InputError, check_between, check_choice
from dsfusion_core.learning.checks.gauge import Gauge
from dsfusion_core.learning.checks.reference import ReferenceRows
from dsfusion_core.learning.naps.responses import (
    RESPONSE_CHOICES,
    augmented_responses,
    count_sides,
    frame_mass,
    imbalance,
    is_chosen,
    log_plausibilities,
    vacuous_masses,
)
from dsfusion_core.learning.naps.sensors import FittedResponse, ResponseLearner, SensorModel, SensorSampler
from dsfusion_core.learning.naps.training import NapsTraining, naps_training
from dsfusion_core.learning.shared.absence import row_powers
from dsfusion_core.learning.shared.ceiling import confidence_ceiling
from dsfusion_core.learning.shared.contract import FUSED, RandomStateLike, StagedClassifier
from dsfusion_core.learning.shared.rules import discounted_evidence, share_of_votes
from dsfusion_core.learning.shared.scoring import calibrating_power
from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_core.learning.shared.views import ViewColumns, resolve_views

VARIANTS = ("measured", "paper", "paper-once", "one-against-all", "six-forests")
_CHOOSE_ONCE = ("paper-once", "six-forests")

_KEPT_IN_PAPER = 6
# These are chosen by hand.
_KEPT_WHEN_MEASURED = 12
_MOST_RELIABLE = 0.99
_INDEPENDENT_SENSORS = 2  # sensors share their rows and many features, so a response's count as this many
_LEAST_CLAIM = 1e-9
_LARGEST_SETTING = 10_000
_BLOCK_ROWS = 4096  # bounds memory, as the paper's variant holds every sensor's votes


def _with_gauges(models: list[SensorModel], training: NapsTraining) -> list[SensorModel]:
    """Let each sensor see for itself when its features are unlike training."""
    raw = training.raw
    rows = ReferenceRows.draw(raw.y, raw.groups, raw.seed)
    x = raw.x[rows.numbers]
    z = training.scaler(x)
    gauged = []
    for model in models:
        known_share = np.isfinite(x[:, model.columns]).mean(axis=1)
        gauge = Gauge.fit(z[:, model.columns], known_share, training.scaler.origin[model.columns], rows)
        gauged.append(replace(model, gauge=gauge))
    return gauged


class NAPS(StagedClassifier[NapsTraining, int, FittedResponse]):
    """Fuse bags of trees, on small sets of features and several partitions of the classes, by Dempster's rule.

    A sensor is a small random set of features. A response is a partition of the classes, such as one against the
    rest. A label such as ``a|b`` means either: its row serves the responses that have both on one side.

    Parameters
    ----------
    variant : {"measured", "paper", "paper-once", "one-against-all", "six-forests"}, default "measured"
        "measured" takes a model's bias from its out-of-bag error, not from the class counts; draws later sensors
        from the features of the best so far, and some at twice the size; and keeps only the best for each response.
        "paper" and "paper-once" are as published: one picks the least uncertain sensors for each row, and the other
        once, on the training rows. "one-against-all" and "six-forests" are the chapter's committees, which vote.
    responses : {"all", "one-against-rest", "two-against-two"}, default "all"
        The partitions of the classes that are fused. "two-against-two" needs four classes.
    sensors : int, default 175
        How many sensors are tried.
    sensor_size : int, default 11
        The features in each.
    bags : int, default 25
        The trees of each sensor for each response.
    kept : int, optional
        How many of the least uncertain sensors are fused for each response: by default 12 for "measured", and
        otherwise 6.
    views : dict, optional
        Each view's columns, by name, by position or as a slice. By default, the columns whose names have the
        same prefix before ``__`` form a view.
    balanced : bool, default True
        Whether each bag is evened out by SMOTE.
    resampling : {"none", "under", "over", "smote", "borderline", "adasyn"}, default "none"
        How the classes are evened out before any bag is drawn.
    random_state : int, RandomState or None, default 0
        Seeds the sensors and the bags.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of the scores.
    views_ : dict of str to ndarray
        The positions of each view's columns.
    notes_ : list of str
        What the fit had to replace.

    References
    ----------
    Napoli, N. J. (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models.
    PhD dissertation, University of Virginia. Chapter 7.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dsfusion_core.learning import NAPS
    >>> X, y = load_iris(return_X_y=True)
    >>> NAPS(sensors=6).fit(X, y).predict(X[[0, 60, 120]]).tolist()
    [0, 1, 2]
    """

    _powers_without: dict[str, float] | None = None  # the calibration by absent view; None before format 3

    def __init__(
        self,
        variant: str = "measured",
        *,
        responses: str = "all",
        sensors: int = 175,
        sensor_size: int = 11,
        bags: int = 25,
        kept: int | None = None,
        views: ViewColumns | None = None,
        balanced: bool = True,
        resampling: str = "none",
        random_state: RandomStateLike = 0,
    ) -> None:
        self.variant = variant
        self.responses = responses
        self.sensors = sensors
        self.sensor_size = sensor_size
        self.bags = bags
        self.kept = kept
        self.views = views
        self.balanced = balanced
        self.resampling = resampling
        self.random_state = random_state

    # The stages of a fit. A task is a response's number.

    def prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> NapsTraining:
        check_choice("variant", self.variant, VARIANTS)
        check_choice("responses", self.responses, RESPONSE_CHOICES)
        for name in ("sensors", "sensor_size", "bags", "kept"):
            if getattr(self, name) is not None:
                check_between(name, getattr(self, name), 1, _LARGEST_SETTING)
        rows = self._check_training_rows(X, y, groups)
        self.views_ = resolve_views(self.views, self.input_names())
        training = naps_training(rows, self.resampling)
        self.classes_ = training.labels
        self._scaler = training.scaler
        self._responses = augmented_responses(training.n_classes)
        if self.responses == "two-against-two" and training.n_classes != 4:
            raise InputError(
                f"The responses two-against-two need four classes, and the training rows have {training.n_classes}."
            )
        return training

    def _uses(self, number: int) -> bool:
        """Whether a response gets models. A committee that votes has its own responses, whatever the setting."""
        if self.variant == "six-forests":
            return number == 0
        choice = "one-against-rest" if self.variant == "one-against-all" else self.responses
        return is_chosen(self._responses[number], choice)

    def tasks(self, training: NapsTraining) -> list[int]:
        return list(range(len(self._responses)))

    def work(self, training: NapsTraining, task: int) -> FittedResponse:
        started = time.perf_counter()
        response = self._responses[task]
        side = training.sides(response)
        real_side = np.where(training.is_real, side, -1)
        if not self._uses(task) or len(np.unique(real_side[real_side >= 0])) < 2:
            return FittedResponse()

        learner = ResponseLearner(
            number=task,
            z=training.x,
            side=side,
            real_side=real_side,
            folds=training.inner_folds,
            judged=training.judged,
            n_sides=count_sides(response),
            sampler=SensorSampler(self.input_names(), self.views_, self.sensor_size),
            n_sensors=self.sensors,
            n_trees=self.bags,
            smote=self.balanced,
            seed=training.seed,
        )
        if self.variant == "measured":
            fitted = learner.measured(self.kept or _KEPT_WHEN_MEASURED, training.judged_without(self.views_))
            fitted.models = _with_gauges(fitted.models, training)
        elif self.variant in _CHOOSE_ONCE:
            fitted = learner.as_published(self.kept or _KEPT_IN_PAPER)
        else:
            fitted = learner.as_published(n_kept=None)
        fitted.seconds = time.perf_counter() - started
        return fitted

    def finish(self, training: NapsTraining, parts: list[FittedResponse]) -> None:
        self._models = [part.models for part in parts]
        self._learn_checks(training.raw)

        y = training.y[training.judged]
        log_odds = self._out_of_bag_log_odds(training, parts, None)
        power = calibrating_power(log_odds, y, self.balanced)
        held_out = np.full((len(training.raw.y), training.n_classes), np.nan)
        held_out[training.origin[training.judged]] = softmax(power * log_odds, axis=1)
        ceiling = confidence_ceiling(held_out, training.raw)
        self._ceiling = ceiling.value
        self.notes_ = training.notes + ceiling.notes

        # The published variants are not calibrated.
        self._power = power if self.variant == "measured" else 1.0
        self._powers_without = {
            view: calibrating_power(self._out_of_bag_log_odds(training, parts, view), y, self.balanced)
            for view in {view: None for part in parts for view in part.out_of_bag_without}
        }

    def _out_of_bag_log_odds(
        self, training: NapsTraining, parts: list[FittedResponse], absent_view: str | None
    ) -> np.ndarray:
        """(judged rows, classes): the fused votes of the trees that did not see each row, or its group."""
        masses = []
        for part, response in zip(parts, self._responses, strict=True):
            if not part.models:
                masses.append(vacuous_masses(response, len(training.judged)))
            elif absent_view is None:
                masses.append(self._fuse_sensors(part.models, np.array(part.out_of_bag, float), 1.0))
            else:
                absent = self.views_[absent_view]
                known_share = np.array([[1 - np.isin(model.columns, absent).mean()] for model in part.models])
                shares = np.array(part.out_of_bag_without[absent_view], float)
                masses.append(self._fuse_sensors(part.models, shares, known_share))
        return log_plausibilities(masses, self._responses)

    # Answering.

    def _plain_answer(self, x: np.ndarray) -> Verdict:
        if len(x) > _BLOCK_ROWS:
            blocks = [
                self._plain_answer(x[start : start + _BLOCK_ROWS]) for start in range(0, len(x), _BLOCK_ROWS)
            ]
            return Verdict.join(blocks)

        masses = self._response_masses(x)
        if self.variant == "one-against-all":
            return Verdict(self._share_of_claims(masses), np.isnan(x).mean(axis=1))
        if self.variant == "six-forests":
            votes = masses[0][:, :-1] + _LEAST_CLAIM
            return Verdict(votes / votes.sum(axis=1, keepdims=True), np.isnan(x).mean(axis=1))
        power = row_powers(x, self.views_, self._power, self._powers_without or {})
        scores = softmax(power * log_plausibilities(masses, self._responses), axis=1)
        return Verdict(scores, frame_mass(masses, self._responses))

    def answer_with_parts(self, x: np.ndarray, training: NapsTraining | None = None) -> dict[str, Verdict]:
        verdicts = {FUSED: self.answer(x)}
        # The best member is the sensor of least bias that tells all the classes apart.
        if self._models[0] and self.variant == "measured":
            best = min(self._models[0], key=lambda model: model.bias)
            verdicts["best-member"] = Verdict(best.vote_shares(self._scaler(x), len(self.classes_)))
        return verdicts

    def _response_masses(self, x: np.ndarray) -> list[np.ndarray]:
        """For each response, (rows, sides + 1) masses with the frame last."""
        z = self._scaler(x).astype(np.float32)
        is_known = ~np.isnan(x)
        masses = []
        for models, response in zip(self._models, self._responses, strict=True):
            if not models:
                masses.append(vacuous_masses(response, len(x)))
                continue
            shares = np.array([model.vote_shares(z, count_sides(response)) for model in models])
            known_share = np.array([is_known[:, model.columns].mean(axis=1) for model in models])
            trust = [
                share * model.familiarity(z, share) for model, share in zip(models, known_share, strict=True)
            ]
            masses.append(self._fuse_sensors(models, shares, np.array(trust)))
        return masses

    def _fuse_sensors(
        self, models: list[SensorModel], shares: np.ndarray, trust: np.ndarray | float
    ) -> np.ndarray:
        """One response's masses, from (models, rows, sides) votes and how far each sensor is known and familiar."""
        # A model's uncertainty is the mean of that of its votes (equation 7.5) and its bias (7.6).
        biases = np.array([model.bias for model in models])[:, None]
        uncertainty = (1 - imbalance(shares) + biases) / 2
        reliability = (1 - uncertainty).clip(0, _MOST_RELIABLE) * trust

        # The paper keeps the least uncertain sensors row by row. The other variants chose theirs while fitting.
        n_kept = self.kept or _KEPT_IN_PAPER
        if self.variant != "measured" and len(models) > n_kept:
            best = np.argsort(-reliability, axis=0, kind="stable")[:n_kept]
            shares = np.take_along_axis(shares, best[..., None], axis=0)
            reliability = np.take_along_axis(reliability, best, axis=0)

        if self.variant == "one-against-all":
            return np.pad(shares.mean(axis=0), ((0, 0), (0, 1)))  # nothing is left on the frame
        if self.variant == "six-forests":
            return np.pad(share_of_votes(shares), ((0, 0), (0, 1)))
        fused = discounted_evidence(shares, reliability)
        scale = min(1, _INDEPENDENT_SENSORS / len(models)) if self.variant == "measured" else 1
        return SingletonEvidence(scale * fused.weights, fused.log_scale).masses()

    def _share_of_claims(self, masses: list[np.ndarray]) -> np.ndarray:
        """(rows, classes): the votes for each class against the rest, scaled to sum to 1."""
        if len(masses) == 1:  # two classes have only one response
            claims = masses[0][:, :-1]
        else:
            against_the_rest = masses[1 : 1 + len(self.classes_)]
            claims = np.array([mass[:, 0] for mass in against_the_rest]).T
        claims = claims + _LEAST_CLAIM
        return claims / claims.sum(axis=1, keepdims=True)
