"""The simple models that stand beside every method."""

import time
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, softmax
from sklearn.base import BaseEstimator
from sklearn.decomposition import PCA
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPRegressor

from dsfusion_core.learning.shared.contract import (
    FittedPart,
    RandomStateLike,
    StagedClassifier,
    TrainingSet,
)
from dsfusion_core.learning.shared.folds import classes_in_turn
from dsfusion_core.learning.shared.layers import MARGIN_TO_LOGIT, Layer, linear_svm
from dsfusion_core.learning.shared.resampling import resample
from dsfusion_core.learning.shared.scaling import Scaler
from dsfusion_core.learning.shared.verdict import Verdict

_LARGEST_VALUE = 1e37  # scikit-learn's trees work in float32, which ends near 3e38
# These are chosen by hand.
_MOST_TREE_ROWS = 20_000
_LOGISTIC_ITERATIONS = 300
_COMPONENTS = 30
_FEWEST_DRAWN = 10  # rows of each class for a balanced tree, however few the smallest class has
# Boosting is nine times as fast with these as with scikit-learn's defaults, and as accurate on Multiple Features.
_BOOSTING = {"max_iter": 60, "learning_rate": 0.2, "max_bins": 32, "max_leaf_nodes": 8, "max_features": 0.2}
_LARGEST_LEAF_FLOOR = 20  # scikit-learn's default, which is lowered for few rows
_LEAVES_PER_CLASS = 5
_AUTOENCODER_EPOCHS = 200

# Napoli 2018, Table 7.6.
_AUTOENCODER_UNITS = 50
_TREES_AFTER_AUTOENCODER = 150


@dataclass(eq=False)
class FittedBaseline(FittedPart):
    """The model, which for ``majority`` is the classes' shares; and the steps before it, if any."""

    model: np.ndarray | Layer | BaseEstimator
    scaler: Scaler | None = None
    encoder: Layer | None = None


def _fit_autoencoder_forest(training: TrainingSet) -> FittedBaseline:
    """Napoli 2018, section 7.3.1: one layer of logistic units, then SMOTE on their values, then a forest."""
    seed = training.seed % 2**32
    scaler = Scaler.fit(training.x)
    z = scaler(training.x)
    autoencoder = MLPRegressor(
        hidden_layer_sizes=(_AUTOENCODER_UNITS,),
        activation="logistic",
        max_iter=_AUTOENCODER_EPOCHS,
        random_state=seed,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may stop before it converges
        autoencoder.fit(z, z)
    encoder = Layer(autoencoder.coefs_[0], autoencoder.intercepts_[0])
    even = resample(expit(encoder(z)), training.y, "smote", seed, training.labels)
    forest = RandomForestClassifier(_TREES_AFTER_AUTOENCODER, random_state=seed).fit(even.x, even.y)
    return FittedBaseline(forest, scaler, encoder)


class Baseline(StagedClassifier[TrainingSet, None, FittedBaseline]):
    """A simple rival.

    ``kind`` is majority, forest, boosting, logistic, svm, svm-pca on 30 principal components, or autoencoder-forest.
    """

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
        elif self.kind == "boosting":
            part = FittedBaseline(self._fit_boosting(training))
        elif self.kind == "autoencoder-forest":
            part = _fit_autoencoder_forest(training)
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
        self._encoder = parts[0].encoder
        self.notes_ = []

    def _plain_answer(self, x: np.ndarray) -> Verdict:
        if isinstance(self._model, np.ndarray):
            return Verdict(np.tile(self._model, (len(x), 1)))
        inputs = self._scaler(x) if self._scaler else x.clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        if self._encoder is not None:
            inputs = expit(self._encoder(inputs))
        if isinstance(self._model, Layer):
            return Verdict(softmax(MARGIN_TO_LOGIT * self._model(inputs), axis=1))
        return Verdict(self._model.predict_proba(inputs))

    def _fit_forest(self, training: TrainingSet) -> RandomForestClassifier:
        """A balanced forest draws equally many rows of each class for each tree (Chen, Liaw and Breiman 2004)."""
        from imblearn.ensemble import BalancedRandomForestClassifier  # slow to import

        seed = training.seed % 2**32
        if self.balanced:
            counts = np.bincount(training.y)
            drawn = min(max(counts.min(), _FEWEST_DRAWN), _MOST_TREE_ROWS // len(counts))
            of_each_class = dict(enumerate(np.minimum(counts, drawn).tolist()))
            forest = BalancedRandomForestClassifier(sampling_strategy=of_each_class, random_state=seed)
        else:
            most_rows = _MOST_TREE_ROWS if len(training.y) > _MOST_TREE_ROWS else None
            forest = RandomForestClassifier(max_samples=most_rows, random_state=seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it takes many small classes for a sign of regression
            return forest.fit(training.x.clip(-_LARGEST_VALUE, _LARGEST_VALUE), training.y)

    def _fit_boosting(self, training: TrainingSet) -> HistGradientBoostingClassifier:
        shuffled = np.random.default_rng(training.seed).permutation(len(training.y))
        rows = classes_in_turn(shuffled, training.y) if self.balanced else shuffled
        # Each class keeps a row, so that the scores have a column for it.
        rows = np.union1d(rows[:_MOST_TREE_ROWS], np.unique(training.y, return_index=True)[1])
        x = training.x[rows].clip(-_LARGEST_VALUE, _LARGEST_VALUE)
        x[:, np.isnan(x).all(axis=0)] = 0  # an empty column cannot be binned
        leaf_floor = len(rows) // (_LEAVES_PER_CLASS * training.n_classes)
        boosting = HistGradientBoostingClassifier(
            **_BOOSTING,
            min_samples_leaf=int(np.clip(leaf_floor, 1, _LARGEST_LEAF_FLOOR)),
            class_weight="balanced" if self.balanced else None,
            early_stopping=False,
            random_state=training.seed % 2**32,
        )
        return boosting.fit(x, training.y[rows])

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
