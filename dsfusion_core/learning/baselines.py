"""The simple models that stand beside every method."""

import time
import warnings
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression

from dsfusion_core.learning.base import Fuser, Training, Verdict
from dsfusion_core.learning.deep import linear_svm
from dsfusion_core.learning.scaling import Scaler


class Baseline(Fuser):
    """kind: majority, forest, logistic, svm, or svm-pca on 30 components. The last three scale their features."""

    def __init__(self, kind: str = "forest", balanced: bool = True, random_state: Any = 0) -> None:
        self.kind = kind
        self.balanced = balanced
        self.random_state = random_state

    def _work(self, data: Training, task: None) -> dict[str, Any]:
        started, weight, scaler = time.perf_counter(), "balanced" if self.balanced else None, None
        model: Any = np.bincount(data.y) / len(data.y)
        if self.kind == "forest":
            forest = RandomForestClassifier(
                max_samples=20_000 if len(data.y) > 20_000 else None,
                class_weight=weight,
                random_state=data.seed % 2**32,
            )
            model = forest.fit(data.x.clip(-1e37, 1e37), data.y)
        elif self.kind != "majority":
            scaler = Scaler.fit(data.x)
            z = scaler(data.x)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if self.kind == "logistic":
                    model = LogisticRegression(class_weight=weight, max_iter=300).fit(z, data.y)
                else:
                    axes = (
                        PCA(min(30, *z.shape), random_state=0).fit(z).components_.T
                        if self.kind == "svm-pca"
                        else np.eye(z.shape[1])
                    )
                    weights, biases = linear_svm(z @ axes, data.y, data.classes, self.balanced)
                    model = axes @ weights, biases
        return {"parts": (scaler, model), "seconds": time.perf_counter() - started}

    def _assemble(self, data: Training, parts: list[dict[str, Any]]) -> None:
        (self._scaler, self._model), self.notes_ = parts[0]["parts"], list[str]()

    def _verdict(self, x: np.ndarray) -> Verdict:
        if self.kind == "majority":
            return Verdict(np.tile(self._model, (len(x), 1)))
        if self.kind.startswith("svm"):
            return Verdict(softmax(2 * (self._scaler(x) @ self._model[0] + self._model[1]), axis=1))
        return Verdict(self._model.predict_proba(self._scaler(x) if self._scaler else x.clip(-1e37, 1e37)))
