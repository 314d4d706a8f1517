"""The simple models that stand beside every method."""

import time
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from dsfusion_core.learning.shared.contract import (
    FittedPart,
    RandomStateLike,
    StagedClassifier,
    TrainingSet,
    Verdict,
)
from dsfusion_core.learning.shared.layers import MARGIN_TO_LOGIT, Layer, linear_svm
from dsfusion_core.learning.shared.scaling import Scaler

_LARGEST_VALUE = 1e37  # scikit-learn's trees work in float32, which ends near 3e38
# These are chosen by hand.
_MOST_TREE_ROWS = 20_000
_LOGISTIC_ITERATIONS = 300
_COMPONENTS = 30


@dataclass(eq=False)
class FittedBaseline(FittedPart):
    """The model, which for ``majority`` is the classes' shares; and the scaler of a linear one."""

    model: np.ndarray | Layer | RandomForestClassifier | LogisticRegression
    scaler: Scaler | None = None


class Baseline(StagedClassifier[TrainingSet, None, FittedBaseline]):
    """A simple rival. ``kind`` is majority, forest, logistic, svm, or svm-pca on 30 principal components."""

    def __init__(
        self, kind: str = "forest", balanced: bool = True, random_state: RandomStateLike = 0
    ) -> None:
        self.kind = kind
        self.balanced = balanced
        self.random_state = random_state

    def prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> TrainingSet:
        return self._check_training_rows(X, y, groups)

    def tasks(self, training: TrainingSet) -> list[None]:
        return [None]

    def work(self, training: TrainingSet, task: None) -> FittedBaseline:
        started = time.perf_counter()
        if self.kind == "majority":
            part = FittedBaseline(np.bincount(training.y) / len(training.y))
        elif self.kind == "forest":
            part = FittedBaseline(self._fit_forest(training))
        else:
            scaler = Scaler.fit(training.x)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # a poor fit shows in the scores
                part = FittedBaseline(self._fit_linear(scaler(training.x), training), scaler)
        part.seconds = time.perf_counter() - started
        return part

    def finish(self, training: TrainingSet, parts: list[FittedBaseline]) -> None:
        self._model = parts[0].model
        self._scaler = parts[0].scaler
        self.notes_ = []

    def answer(self, x: np.ndarray) -> Verdict:
        if isinstance(self._model, np.ndarray):
            return Verdict(np.tile(self._model, (len(x), 1)))
        inputs = self._scaler(x) if self._scaler else x.clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        if isinstance(self._model, Layer):
            return Verdict(softmax(MARGIN_TO_LOGIT * self._model(inputs), axis=1))
        return Verdict(self._model.predict_proba(inputs))

    def _fit_forest(self, training: TrainingSet) -> RandomForestClassifier:
        forest = RandomForestClassifier(
            max_samples=_MOST_TREE_ROWS if len(training.y) > _MOST_TREE_ROWS else None,
            class_weight="balanced" if self.balanced else None,
            random_state=training.seed % 2**32,
        )
        return forest.fit(training.x.clip(-_LARGEST_VALUE, _LARGEST_VALUE), training.y)

    def _fit_linear(self, z: np.ndarray, training: TrainingSet) -> Layer | LogisticRegression:
        if self.kind == "logistic":
            class_weight = "balanced" if self.balanced else None
            model = LogisticRegression(class_weight=class_weight, max_iter=_LOGISTIC_ITERATIONS)
            return model.fit(z, training.y)
        if self.kind == "svm-pca":
            axes = PCA(min(_COMPONENTS, *z.shape), random_state=0).fit(z).components_.T
        else:
            axes = np.eye(z.shape[1])
        svm = linear_svm(z @ axes, training.y, training.n_classes, self.balanced)
        return Layer(axes @ svm.weights, svm.biases)
