"""A committee's members: small classifiers, each on a bootstrap of one subject's rows."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax
from sklearn.neural_network import MLPClassifier

from dsfusion_core.learning.committee.plofs import plofs
from dsfusion_core.learning.shared.layers import MARGIN_TO_LOGIT, NEVER_WINS, Layer, linear_svm
from dsfusion_core.learning.shared.resampling import resample

# These are chosen by hand.
_MOST_TRAINING_ROWS = 3000
_ROWS_PER_FEATURE = 5  # a short baseline gets fewer features
_FEWEST_FEATURES = 2
_SVM_COST = 0.3
_SPARE_HIDDEN_UNITS = 8  # beyond one for each class
_MLP_PENALTY = 0.5
_MLP_ITERATIONS = 50


@dataclass(frozen=True)
class VoterOptions:
    """How a subject's members are made."""

    count: int
    kinds: Sequence[str]  # svm or mlp, taken in turn
    most_features: int
    balanced: bool
    resampling: str
    labels: np.ndarray  # the classes' names
    least_accuracy: float = 0.0  # a member must do better than this on its own training rows


@dataclass(frozen=True, eq=False)
class Voter:
    """A linear classifier, or an MLP with one hidden layer, on some columns."""

    columns: np.ndarray
    layers: list[Layer]

    def probabilities(self, z: np.ndarray) -> np.ndarray:
        """(rows, classes), for standardised rows with all the features."""
        values = z[:, self.columns]
        for hidden in self.layers[:-1]:
            values = np.tanh(hidden(values))
        return softmax(self.layers[-1](values), axis=1)


def _fit_mlp(z: np.ndarray, y: np.ndarray, n_classes: int, seed: int) -> list[Layer]:
    n_hidden = _SPARE_HIDDEN_UNITS + n_classes
    mlp = MLPClassifier(
        (n_hidden,), "tanh", solver="lbfgs", alpha=_MLP_PENALTY, max_iter=_MLP_ITERATIONS, random_state=seed
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may stop before it converges
        mlp.fit(z, y)

    # Give every class an output. Of two classes, scikit-learn has one for the second, and the first stays at 0.
    outputs = mlp.classes_[1:] if len(mlp.classes_) == 2 else mlp.classes_
    weights = np.zeros((n_hidden, n_classes))
    weights[:, outputs] = mlp.coefs_[1]
    biases = np.where(np.isin(range(n_classes), mlp.classes_), 0, NEVER_WINS)
    biases[outputs] = mlp.intercepts_[1]
    return [Layer(mlp.coefs_[0], mlp.intercepts_[0]), Layer(weights, biases)]


def _fit_svm(z: np.ndarray, y: np.ndarray, n_classes: int, balanced: bool) -> list[Layer]:
    svm = linear_svm(z, y, n_classes, balanced, _SVM_COST)
    return [Layer(MARGIN_TO_LOGIT * svm.weights, MARGIN_TO_LOGIT * svm.biases)]


def _bootstrap(y: np.ndarray, even: bool, random: np.random.Generator) -> np.ndarray:
    """Row numbers drawn from each class: equally many if ``even``, and otherwise in proportion."""
    total = min(len(y), _MOST_TRAINING_ROWS)
    present = np.unique(y)
    drawn = []
    for label in present:
        rows = np.flatnonzero(y == label)
        size = total / len(present) if even else total * len(rows) / len(y)
        drawn.append(random.choice(rows, math.ceil(size)))
    return np.concatenate(drawn)


def train_voters(
    z: np.ndarray, y: np.ndarray, options: VoterOptions, random: np.random.Generator
) -> tuple[list[Voter], list[str]]:
    """Members, each on its own bootstrap and on the features that PLOFS picks there; and the notes of resampling."""
    n_classes = len(options.labels)
    n_features = min(options.most_features, max(_FEWEST_FEATURES, len(y) // _ROWS_PER_FEATURE))
    even = options.balanced and options.resampling == "none"
    voters, accuracies, notes = [], [], []
    for number in range(options.count):
        rows = _bootstrap(y, even, random)
        seed = int(random.integers(2**31))
        sample = resample(z[rows], y[rows], options.resampling, seed, options.labels)
        notes += sample.notes
        columns = plofs(sample.x, sample.y, n_features, seed)
        if options.kinds[number % len(options.kinds)] == "mlp":
            layers = _fit_mlp(sample.x[:, columns], sample.y, n_classes, seed)
        else:
            layers = _fit_svm(sample.x[:, columns], sample.y, n_classes, options.balanced)
        voters.append(Voter(columns, layers))
        accuracies.append(np.mean(voters[-1].probabilities(sample.x).argmax(axis=1) == sample.y))

    if not voters or not options.least_accuracy:
        return voters, notes
    kept = [
        voter for voter, accuracy in zip(voters, accuracies, strict=True) if accuracy > options.least_accuracy
    ]
    if not kept:
        notes.append(
            f"no member of a subject passed {options.least_accuracy:.0%} on its training rows, so the best stays"
        )
    return kept or [voters[int(np.argmax(accuracies))]], notes
