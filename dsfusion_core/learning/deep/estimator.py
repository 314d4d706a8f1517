"""Features learned by a deep network, and a linear SVM on them (Li 2015, chapters 5 and 6)."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.decomposition import PCA

from dsfusion_core.foundation.errors import InputError, check_between, check_choice
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.deep.networks import Objective, encode, fine_tune, train_rbm
from dsfusion_core.learning.deep.stability import stability
from dsfusion_core.learning.shared.absence import row_powers, without_each_view
from dsfusion_core.learning.shared.ceiling import confidence_ceiling
from dsfusion_core.learning.shared.contract import (
    FittedPart,
    RandomStateLike,
    StagedClassifier,
    TrainingSet,
)
from dsfusion_core.learning.shared.folds import NO_FOLD, inner_folds
from dsfusion_core.learning.shared.layers import MARGIN_TO_LOGIT, Layer, linear_svm
from dsfusion_core.learning.shared.resampling import Resampled, resample
from dsfusion_core.learning.shared.scaling import Scaler, moments
from dsfusion_core.learning.shared.scoring import calibrating_power, row_weights
from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_core.learning.shared.views import ViewColumns, resolve_views

# These are chosen by hand.
_MOST_COMPONENTS = 100
_LEAST_VARIANCE = 1e-9  # a component with less than this share of the first one's is rounding error
_STABLE_SHARE = 0.5  # of the bootstraps, in which the Lasso must keep an input
_FEWEST_INPUTS = 5
_PRETRAIN_DIVISOR = 3  # each RBM gets a third of the steps of fine-tuning
_HEAD_SPREAD = 0.1  # of the output layer's first weights
_LARGEST_SETTING = 10**8
_LARGEST_MARGIN = 3  # bounds that of a class which an inner network never saw
_INNER_FOLDS = 3  # each costs one more network


@dataclass(eq=False)
class DeepTraining(TrainingSet):
    """Training rows, and what else a network can learn from."""

    unlabelled: np.ndarray  # (other rows, features)
    targets: np.ndarray  # (rows, targets), perhaps with no columns
    inner_folds: np.ndarray  # (rows,): each row's fold

    def without_fold(self, fold: int) -> Self:
        """The rows outside an inner fold."""
        kept = self.inner_folds != fold
        return replace(
            self,
            x=self.x[kept],
            y=self.y[kept],
            groups=None if self.groups is None else self.groups[kept],
            targets=self.targets[kept],
            inner_folds=self.inner_folds[kept],
        )


@dataclass(eq=False)
class FittedNetwork(FittedPart):
    """The steps from raw rows to margins, in order."""

    scaler: Scaler
    projection: np.ndarray  # (features, inputs)
    encoder: list[Layer]
    svm: Layer

    def margins(self, x: np.ndarray) -> np.ndarray:
        """(rows, classes), for raw rows."""
        return self.svm(encode(self.encoder, self.scaler(x) @ self.projection))


def _held_out_margins(x: np.ndarray, training: DeepTraining, inner: dict[int, FittedNetwork]) -> np.ndarray:
    """(rows, classes), each from the network that left the row's fold out, or NaN if none did."""
    margins = np.full((len(x), training.n_classes), np.nan)
    for fold, network in inner.items():
        held = training.inner_folds == fold
        margins[held] = network.margins(x[held]).clip(-_LARGEST_MARGIN, _LARGEST_MARGIN)
    return margins


class DeepFeatures(StagedClassifier[DeepTraining, int, FittedNetwork]):
    """Pre-train a stack of restricted Boltzmann machines (RBMs), fine-tune it, and put a linear SVM on top.

    The scores are a softmax of the SVM's margins, calibrated by three more networks that each leave out some
    training rows. ``uncertainty`` is the share of a row's features that are missing or unlike training.

    Parameters
    ----------
    layers : sequence of int, default (100, 50, 20)
        The hidden layers' widths.
    network : {"classifier", "autoencoder"}, default "classifier"
        Whether to fine-tune by the labels, or unfolded, by reconstruction.
    pca : bool, default True
        Whether to reduce the features to at most 100 principal components first.
    selection : bool, default True
        Whether to keep only the inputs that the Lasso keeps in half of 50 bootstraps, and at least five.
    pretrain : bool, default True
        Whether to start from RBMs, or from random weights.
    dropout : bool, default True
        Whether to drop 20% of the inputs and 50% of the hidden units while fine-tuning.
    adaptive : bool, default True
        Whether the rate aims to cut the loss by 10% a step, up to ten times ``learning_rate``.
    steps : int, default 1200
        Batches of 64 rows for fine-tuning. Each RBM gets a third as many.
    learning_rate : float, default 0.3
        The rate of fine-tuning.
    pretrain_rate : float, default 0.1
        The rate of the RBMs.
    views : dict, optional
        Each view's columns, by name, by position or as a slice. A view that is unlike training is set aside. By
        default, the columns whose names have the same prefix before ``__`` form a view.
    balanced : bool, default True
        Whether each class counts alike, however few its rows.
    resampling : {"none", "under", "over", "smote", "borderline", "adasyn"}, default "none"
        How the classes are evened out after pre-training.
    random_state : int, RandomState or None, default 0
        Seeds the weights, the batches and the bootstraps.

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
    Li, F. (2015). Improving Engagement Assessment by Model Individualization and Deep Learning.
    PhD dissertation, Old Dominion University. Chapters 5 and 6.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from dsfusion_core.learning import DeepFeatures
    >>> X, y = load_iris(return_X_y=True)
    >>> model = DeepFeatures([16, 8], steps=300).fit(X, y)
    >>> model.features(X).shape
    (150, 8)
    """

    # A model that was saved before format 3 has these.
    _power: float = MARGIN_TO_LOGIT  # multiplies the margins
    _powers_without: dict[str, float] | None = None  # the same, by the view that is absent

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
        views: ViewColumns | None = None,
        balanced: bool = True,
        resampling: str = "none",
        random_state: RandomStateLike = 0,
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
        self.views = views
        self.balanced = balanced
        self.resampling = resampling
        self.random_state = random_state

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        unlabelled: ArrayLike | None = None,
        targets: ArrayLike | None = None,
    ) -> Self:
        """Learn from labelled rows, and from unlabelled ones if there are any.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, with NaN for a missing cell.
        y : array-like of shape (n_rows,)
            Each row's class.
        groups : array-like of shape (n_rows,), optional
            Each row's subject. Calibration and selection hold whole subjects out.
        unlabelled : array-like of shape (n_other_rows, n_features), optional
            More rows for scaling, for pre-training and for an autoencoder.
        targets : array-like of shape (n_rows,) or (n_rows, n_targets), optional
            Numbers that a classifier network learns along with the class.

        Returns
        -------
        self
            The fitted estimator.

        Raises
        ------
        InputError
            If a setting or a shape is wrong, or if the network diverges.
        """
        return self._run_stages(self.prepare(X, y, groups, unlabelled, targets))

    def features(self, X: ArrayLike) -> np.ndarray:
        """Give the learned features, which are the last hidden layer.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, with NaN for a missing cell.

        Returns
        -------
        ndarray of shape (n_rows, layers[-1])
            Activations from 0 to 1.
        """
        return self._encode(self._check_rows(X))

    # The stages of a fit. A task is the inner fold to leave out, and the first leaves out none.

    def prepare(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        unlabelled: ArrayLike | None = None,
        targets: ArrayLike | None = None,
    ) -> DeepTraining:
        """Check the settings and the rows, and set ``classes_``. For jobs: stage 1 of ``fit``.

        Parameters
        ----------
        X, y, groups, unlabelled, targets : array-like
            As for ``fit``.

        Returns
        -------
        DeepTraining
            What the other stages take.
        """
        check_choice("network", self.network, ("classifier", "autoencoder"))
        check_between("layers", min(self.layers, default=0), 1, _LARGEST_SETTING)
        check_between("steps", self.steps, 1, _LARGEST_SETTING)
        rows = self._check_training_rows(X, y, groups)
        self.views_ = resolve_views(self.views, self.input_names())
        more_rows = rows.x[:0] if unlabelled is None else np.asarray(unlabelled, float)
        numbers = np.empty((len(rows.y), 0)) if targets is None else np.c_[np.asarray(targets, float)]
        if more_rows.shape[1:] != rows.x.shape[1:] or len(numbers) != len(rows.y):
            raise InputError(
                f"unlabelled needs the columns of X, and targets its rows; got {more_rows.shape} and {numbers.shape}."
            )
        folds = inner_folds(rows.y, rows.groups, _INNER_FOLDS, generator(rows.seed, "inner"))
        return DeepTraining(rows.x, rows.y, rows.labels, rows.groups, rows.seed, more_rows, numbers, folds)

    def tasks(self, training: DeepTraining) -> list[int]:
        folds = np.unique(training.inner_folds).tolist()
        leaves_two_classes = [
            fold for fold in folds if len(set(training.y[training.inner_folds != fold])) > 1
        ]
        return [NO_FOLD, *leaves_two_classes]

    def work(self, training: DeepTraining, task: int) -> FittedNetwork:
        started = time.perf_counter()
        training = training.without_fold(task)
        random = generator(training.seed, "deep")

        # Scale, project and pre-train on all the rows. The labelled ones come first.
        all_rows = np.vstack([training.x, training.unlabelled])
        scaler = Scaler.fit(all_rows)
        z = scaler(all_rows)
        projection = self._fit_projection(z, training, random)
        inputs = (z @ projection).astype(np.float32)
        encoder, decoder = self._pretrain(inputs, random)

        # Fine-tune, which changes the encoder in place.
        labelled = resample(
            inputs[: len(training.y)], training.y, self.resampling, training.seed, training.labels
        )
        if self.network == "classifier":
            objective = self._supervised_objective(labelled, training)
            n_outputs = objective.targets.shape[1]
            head_weights = random.normal(0, _HEAD_SPREAD, (self.layers[-1], n_outputs)).astype(np.float32)
            top = [Layer(head_weights, np.zeros(n_outputs, np.float32))]
            rows = labelled.x
        else:
            objective = Objective(inputs, n_classes=0, weights=np.ones(len(inputs), np.float32))
            top = decoder
            rows = inputs
        fine_tune(
            encoder + top,
            rows,
            objective,
            self.steps,
            self.learning_rate,
            self.adaptive,
            self.dropout,
            random,
        )

        svm = self._fit_svm(encode(encoder, labelled.x).astype(float), labelled.y, training.n_classes)
        seconds = time.perf_counter() - started
        return FittedNetwork(scaler, projection, encoder, svm, notes=labelled.notes, seconds=seconds)

    def finish(self, training: DeepTraining, parts: list[FittedNetwork]) -> None:
        network = parts[0]
        self._scaler = network.scaler
        self._projection = network.projection
        self._encoder = network.encoder
        self._svm = network.svm

        def power_of(margins: np.ndarray) -> float:
            is_even = self.balanced or self.resampling != "none"
            return calibrating_power(margins, training.y, is_even, otherwise=MARGIN_TO_LOGIT)

        inner = dict(zip(self.tasks(training)[1:], parts[1:], strict=True))
        margins = _held_out_margins(training.x, training, inner)
        self._power = power_of(margins)
        self._powers_without = {
            view: power_of(_held_out_margins(x, training, inner))
            for view, x in without_each_view(training.x, self.views_)
        }
        ceiling = confidence_ceiling(softmax(self._power * margins, axis=1), training)
        self._ceiling = ceiling.value
        self._learn_checks(training)
        self.notes_ = network.notes + ceiling.notes

    def _fit_projection(
        self, z: np.ndarray, training: DeepTraining, random: np.random.Generator
    ) -> np.ndarray:
        """The (features, inputs) map to the network's inputs, which have a mean square of 1."""
        use_pca = self.pca and z.any()
        projection = np.eye(z.shape[1])
        if use_pca:
            pca = PCA(min(_MOST_COMPONENTS, *z.shape), random_state=0).fit(z)
            is_real = pca.explained_variance_ > _LEAST_VARIANCE * pca.explained_variance_[0]
            projection = pca.components_[is_real].T
        if self.selection and projection.shape[1] > _FEWEST_INPUTS:
            shares = stability(z[: len(training.y)] @ projection, training.y, random, groups=training.groups)
            least_share = min(_STABLE_SHARE, np.sort(shares)[-_FEWEST_INPUTS])
            projection = projection[:, shares >= least_share]
        if use_pca:  # back on the features' axes, where a dropped input has stand-ins
            projection = projection @ projection.T
        return projection / (np.sqrt(np.square(z @ projection).mean()) or 1)

    def _pretrain(self, inputs: np.ndarray, random: np.random.Generator) -> tuple[list[Layer], list[Layer]]:
        """Train each RBM on the one below. Give the encoder, and the decoder that mirrors it."""
        steps = self.steps // _PRETRAIN_DIVISOR if self.pretrain else 0
        encoder: list[Layer] = []
        decoder: list[Layer] = []
        visible = inputs
        for width in self.layers:
            is_first = not encoder  # only the first layer's visible units are Gaussian
            layer, visible_biases = train_rbm(visible, width, is_first, steps, self.pretrain_rate, random)
            if not self.pretrain:  # Glorot and Bengio's range for sigmoids
                bound = 4 * np.sqrt(6 / sum(layer.weights.shape))
                layer.weights[:] = bound * random.uniform(-1, 1, layer.weights.shape)
            encoder.append(layer)
            decoder.insert(0, Layer(layer.weights.T.copy(), visible_biases))
            visible = encode([layer], visible)
        return encoder, decoder

    def _supervised_objective(self, labelled: Resampled, training: DeepTraining) -> Objective:
        """The classes, then the standardised targets. A row that resampling added has no targets."""
        mean, spread = moments(training.targets)
        numbers = (training.targets - mean)[labelled.origin] / spread
        numbers[labelled.origin < 0] = np.nan
        outputs = np.hstack([np.eye(training.n_classes)[labelled.y], numbers])
        weights = len(labelled.y) * row_weights(labelled.y, self.balanced)
        return Objective(outputs.astype(np.float32), training.n_classes, weights.astype(np.float32))

    def _fit_svm(self, learned: np.ndarray, y: np.ndarray, n_classes: int) -> Layer:
        """Fit on centred features of total variance 1, and fold that scaling into the layer."""
        centre = learned.mean(axis=0)
        scale = np.sqrt(learned.var(axis=0).sum()) + 1e-9
        svm = linear_svm((learned - centre) / scale, y, n_classes, self.balanced)
        return Layer(svm.weights / scale, svm.biases - centre @ svm.weights / scale)

    # Answering.

    def _plain_answer(self, x: np.ndarray) -> Verdict:
        margins = self._svm(self._encode(x))
        power = (
            row_powers(x, self.views_, self._power, self._powers_without)
            if self._powers_without
            else self._power
        )
        return Verdict(softmax(power * margins, axis=1), np.isnan(x).mean(axis=1))

    def _encode(self, x: np.ndarray) -> np.ndarray:
        return encode(self._encoder, self._scaler(x) @ self._projection)
