"""Features learned by a deep network, and a linear SVM on them (Li 2015, chapters 5 and 6)."""

import time
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.decomposition import PCA
from sklearn.svm import LinearSVC

from dsfusion_core.foundation.errors import InputError, check_between, check_choice
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.base import Fuser, Training, Verdict
from dsfusion_core.learning.networks import Goal, Layer, encode, fine_tune, train_rbm
from dsfusion_core.learning.resampling import resample
from dsfusion_core.learning.scaling import Scaler, moments, row_weights
from dsfusion_core.learning.selection import stability

_MOST_COMPONENTS, _STABLE, _LEAST_KEPT = 100, 0.5, 5


def linear_svm(z: np.ndarray, y: np.ndarray, classes: int, balanced: bool, cost: float = 1.0) -> Layer:
    """As one linear layer with an output for every class. A class without rows never wins."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = LinearSVC(
            C=cost, class_weight="balanced" if balanced else None, max_iter=300, random_state=0
        ).fit(z, y)
    signs = np.array([[-1], [1]]) if len(model.classes_) == 2 else np.ones((1, 1))
    weights, biases = np.zeros((z.shape[1], classes)), np.full(classes, -1e3)
    weights[:, model.classes_], biases[model.classes_] = (
        (signs * model.coef_).T,
        signs[:, 0] * model.intercept_,
    )
    return [weights, biases]


class DeepFeatures(Fuser):
    """Pre-trains a stack of RBMs, fine-tunes it, and classifies its last hidden layer with a linear SVM.

    network: fine-tune as a ``classifier``, or unfolded as an ``autoencoder``
    pca, selection: first reduce to principal components; then keep those that the Lasso keeps in half of 50 bootstraps
    pretrain, dropout, adaptive: each can be switched off. Without the adaptive rate, ``learning_rate`` is fixed
    steps: batches of 64 rows for fine-tuning. Each RBM gets a third as many

    Scores are a softmax of the SVM's margins, and are not calibrated. ``uncertainty`` is the share of missing features.
    """

    def __init__(
        self,
        layers: Sequence[int] = (100, 50, 20),
        *,
        network: str = "classifier",
        pca: bool = True,
        selection: bool = True,
        pretrain: bool = True,
        dropout: bool = True,
        adaptive: bool = True,
        steps: int = 1200,
        learning_rate: float = 0.3,
        pretrain_rate: float = 0.1,
        balanced: bool = True,
        resampling: str = "none",
        random_state: Any = 0,
    ) -> None:
        self.layers = layers
        self.network = network
        self.pca = pca
        self.selection = selection
        self.pretrain = pretrain
        self.dropout = dropout
        self.adaptive = adaptive
        self.steps = steps
        self.learning_rate = learning_rate
        self.pretrain_rate = pretrain_rate
        self.balanced = balanced
        self.resampling = resampling
        self.random_state = random_state

    def _prepare(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        unlabelled: ArrayLike | None = None,
        targets: ArrayLike | None = None,
    ) -> Training:
        check_choice("network", self.network, ("classifier", "autoencoder"))
        for name, value in (("layers", min(self.layers, default=0)), ("steps", self.steps)):
            check_between(name, value, 1, 10**8)
        data = super()._prepare(X, y, groups)
        more = data.x[:0] if unlabelled is None else np.asarray(unlabelled, float)
        extra = np.empty((len(data.y), 0)) if targets is None else np.c_[np.asarray(targets, float)]
        if more.shape[1:] != data.x.shape[1:] or len(extra) != len(data.y):
            raise InputError(
                f"unlabelled needs the columns of X, and targets its rows; got {more.shape} and {extra.shape}."
            )
        data.extra = more, extra
        return data

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        unlabelled: ArrayLike | None = None,
        targets: ArrayLike | None = None,
    ) -> Self:
        """``unlabelled`` rows serve scaling and pre-training. ``targets`` are numbers to learn along with the class."""
        return self._fit(self._prepare(X, y, groups, unlabelled, targets))

    def _projection(self, z: np.ndarray, y: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """(features, inputs), from all the rows, of which the labelled come first."""
        projection = np.eye(z.shape[1])
        if self.pca and z.any():
            found = PCA(min(_MOST_COMPONENTS, z.shape[1], len(z)), random_state=0).fit(z)
            real = found.explained_variance_ > 1e-9 * found.explained_variance_[0]
            projection = found.components_[real].T
        if self.selection and projection.shape[1] > _LEAST_KEPT:
            shares = stability(z[: len(y)] @ projection, y, random)
            projection = projection[:, shares >= min(_STABLE, np.sort(shares)[-_LEAST_KEPT])]
        if self.pca and z.any():  # back on the features' axes, where a dropped input has stand-ins
            projection = projection @ projection.T
        return projection / (np.sqrt(np.square(z @ projection).mean()) or 1)

    def _work(self, data: Training, task: None) -> dict[str, Any]:
        started, (unlabelled, targets), random = time.perf_counter(), data.extra, generator(data.seed, "deep")
        scaler = Scaler.fit(everything := np.vstack([data.x, unlabelled]))
        z = scaler(everything)
        projection = self._projection(z, data.y, random)
        inputs = visible = (z @ projection).astype(np.float32)
        layers, decoder = list[Layer](), list[Layer]()
        for k, width in enumerate(self.layers):
            layer, back = train_rbm(
                visible, width, k == 0, self.steps // 3 * self.pretrain, self.pretrain_rate, random
            )
            if not self.pretrain:  # Glorot and Bengio's range for sigmoids
                layer[0] = (
                    4 * np.sqrt(6 / sum(layer[0].shape)) * random.uniform(-1, 1, layer[0].shape)
                ).astype(np.float32)
            layers, decoder, visible = (
                [*layers, layer],
                [[layer[0].T.copy(), back], *decoder],
                encode([layer], visible),
            )
        x, y, origin, notes = resample(
            inputs[: len(data.y)], data.y, self.resampling, data.seed, self.classes_
        )
        if self.network == "classifier":
            mean, spread = moments(targets)
            wanted = np.c_[
                np.eye(data.classes)[y],
                np.where(origin[:, None] < 0, np.nan, (targets - mean)[origin] / spread),
            ]
            head = [
                random.normal(0, 0.1, (self.layers[-1], wanted.shape[1])).astype(np.float32),
                np.zeros(wanted.shape[1], np.float32),
            ]
            tuned, rows = [*layers, head], x
            goal = Goal(
                wanted.astype(np.float32),
                data.classes,
                (len(y) * row_weights(y, self.balanced)).astype(np.float32),
            )
        else:
            tuned, rows, goal = layers + decoder, inputs, Goal(inputs, 0, np.ones(len(inputs), np.float32))
        fine_tune(tuned, rows, goal, self.steps, self.learning_rate, self.adaptive, self.dropout, random)
        learned = encode(layers, x).astype(float)
        centre, size = learned.mean(axis=0), np.sqrt(learned.var(axis=0).sum()) + 1e-9
        weights, biases = linear_svm((learned - centre) / size, y, data.classes, self.balanced)
        svm = [weights / size, biases - centre @ weights / size]
        return {
            "parts": (scaler, projection, layers, svm),
            "notes": notes,
            "seconds": time.perf_counter() - started,
        }

    def _assemble(self, data: Training, parts: list[dict[str, Any]]) -> None:
        (self._scaler, self._inputs, self._layers, self._svm), self.notes_ = (
            parts[0]["parts"],
            parts[0]["notes"],
        )

    def features(self, X: ArrayLike) -> np.ndarray:
        """The learned features of each row."""
        return encode(self._layers, self._scaler(self._checked(X)) @ self._inputs)

    def _verdict(self, x: np.ndarray) -> Verdict:
        margins = encode(self._layers, self._scaler(x) @ self._inputs) @ self._svm[0] + self._svm[1]
        return Verdict(softmax(2 * margins, axis=1), np.isnan(x).mean(axis=1))
