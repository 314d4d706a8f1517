"""Linear layers, as which networks and linear SVMs are kept."""

import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.svm import LinearSVC

NEVER_WINS = -1e3
"""The bias of a class that had no training rows. Its softmax underflows to 0."""

MARGIN_TO_LOGIT = 2
"""A softmax takes this multiple of an SVM's margins. Chosen by hand, so such scores are not calibrated."""

_SVM_ITERATIONS = 300  # chosen by hand


@dataclass(frozen=True, eq=False)
class Layer:
    """The map ``x @ weights + biases``."""

    weights: np.ndarray  # (inputs, outputs)
    biases: np.ndarray  # (outputs,)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return x @ self.weights + self.biases


def linear_svm(z: np.ndarray, y: np.ndarray, n_classes: int, balanced: bool, cost: float = 1.0) -> Layer:
    """Fit a linear SVM on (rows, features), and give it as a layer with one margin for every class."""
    class_weight = "balanced" if balanced else None
    svm = LinearSVC(C=cost, class_weight=class_weight, max_iter=_SVM_ITERATIONS, random_state=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may stop before it converges
        svm.fit(z, y)

    # Of two classes, scikit-learn keeps only the second one's margin. The first one's is its negative.
    signs = np.array([[-1], [1]]) if len(svm.classes_) == 2 else np.ones((1, 1))
    weights = np.zeros((z.shape[1], n_classes))
    weights[:, svm.classes_] = (signs * svm.coef_).T
    biases = np.full(n_classes, NEVER_WINS)
    biases[svm.classes_] = signs[:, 0] * svm.intercept_
    return Layer(weights, biases)
