"""One classifier on one view, with what rows held out from it showed."""

import time
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, clone
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.base import Training
from dsfusion_core.learning.folds import position_within
from dsfusion_core.learning.resampling import resample
from dsfusion_core.learning.scaling import Scaler, fit_softmax, row_weights

DEFAULT_MEMBERS = ("knn", "lda", "qda", "mlp", "tree", "svm")
MEMBERS = (*DEFAULT_MEMBERS, "forest")
_MOST_ROWS = {"svm": 5_000, "knn": 20_000}  # their cost grows faster than the rows


def _build(kind: str, rows: int, width: int, seed: int, balanced: bool) -> BaseEstimator:
    weight = "balanced" if balanced else None
    if kind == "knn":
        return KNeighborsClassifier(
            int(np.clip(np.sqrt(rows) / 4, min(3, rows), 25)), weights="distance", algorithm="brute"
        )
    if kind == "lda":
        return LinearDiscriminantAnalysis("lsqr", "auto")
    if kind == "qda":
        return make_pipeline(
            PCA(min(30, width, rows - 1), random_state=seed),
            QuadraticDiscriminantAnalysis(solver="eigen", shrinkage=0.1),
        )
    if kind == "mlp":
        epochs = int(np.clip(50_000 / rows, 5, 100))
        return MLPClassifier(
            (64,),
            alpha=0.05,
            batch_size=min(rows, 200),
            learning_rate_init=0.01,
            max_iter=epochs,
            tol=1e-3,
            n_iter_no_change=4,
            random_state=seed,
        )
    if kind == "tree":
        return DecisionTreeClassifier(
            min_samples_leaf=1 + int(np.log10(rows)),
            max_features=min(width, 60),
            class_weight=weight,
            random_state=seed,
        )
    return (
        SVC(C=3, class_weight=weight)
        if kind == "svm"
        else ExtraTreesClassifier(class_weight=weight, random_state=seed)
    )


def _terms(model: Any, z: np.ndarray, classes: int, log_prior: np.ndarray) -> np.ndarray:
    """(2, rows, classes): the model's log-odds, and the prior that they may hold."""
    if hasattr(model, "predict_proba"):
        found = np.log(model.predict_proba(z).astype(float) + 0.01 / classes)
    elif hasattr(model, "decision_function"):
        found = model.decision_function(z).astype(float)
        found = np.c_[-found, found] if found.ndim == 1 else found
    else:
        found = 1.0 * (model.predict(z)[:, None] == model.classes_)
    if not np.isfinite(found).all():
        raise ValueError("its scores are not finite")
    odds = np.repeat(found.min(axis=1, keepdims=True), classes, axis=1)
    odds[:, model.classes_] = found
    return np.array([odds - odds.mean(axis=1, keepdims=True), np.broadcast_to(log_prior, odds.shape)])


def answers(x: np.ndarray) -> np.ndarray:
    """A member abstains on a row that lacks its whole view."""
    return ~np.isnan(x).all(axis=1)


@dataclass(eq=False)
class Member:
    """``factors`` turn the model's log-odds and the log prior into calibrated probabilities."""

    name: str
    view: str
    model: Any = None
    factors: np.ndarray = field(default_factory=lambda: np.zeros(2))
    log_prior: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def probabilities(self, z: np.ndarray, present: np.ndarray) -> np.ndarray:
        out = np.full((len(z), len(self.log_prior)), np.nan)
        if present.any():
            terms = _terms(self.model, z[present], len(self.log_prior), self.log_prior)
            out[present] = softmax(np.tensordot(self.factors, terms, 1), axis=1)
        return out


@dataclass(eq=False)
class Fitted:
    """A member, or None if it could not be fitted. held_out: its out-of-fold probabilities."""

    member: Member | None
    held_out: np.ndarray
    notes: list[str]
    seconds: float


def scaled_view(data: Training, view: str, columns: np.ndarray, fold: int) -> tuple[Scaler, np.ndarray]:
    """The view's scaler from the rows outside an inner fold (-1 for all), and every row through it."""
    if data.memo.get("view") != view:
        data.memo = {"view": view}
    if fold not in data.memo:
        x = data.x[:, columns]
        scaler = Scaler.fit(x[data.extra != fold])
        data.memo[fold] = scaler, scaler(x)
    return data.memo[fold]


def fit_member(
    data: Training,
    view: str,
    columns: np.ndarray,
    name: str,
    kind: Any,
    resampling: str,
    balanced: bool,
    labels: np.ndarray,
) -> Fitted:
    """``data.extra`` holds each row's inner fold. Scaling and resampling see only the rows that a model is fitted on."""
    started, present, notes = time.perf_counter(), answers(data.x[:, columns]), []
    random = generator(data.seed, "member", view, name)
    log_prior = np.log((np.bincount(data.y, minlength=data.classes) + 1) / len(data.y))
    member, terms = (
        Member(f"{view}:{name}", view, log_prior=log_prior),
        np.full((2, len(data.y), data.classes), np.nan),
    )

    def fit(z: np.ndarray, rows: np.ndarray) -> Any:
        seed, rows = int(random.integers(2**31)), random.permutation(np.flatnonzero(rows))
        if isinstance(kind, str) and len(rows) > _MOST_ROWS.get(
            kind, len(rows)
        ):  # large classes give way first
            rows = rows[np.argsort(position_within(data.y[rows])[0], kind="stable")[: _MOST_ROWS[kind]]]
        x, y, _, remarks = resample(z[rows], data.y[rows], resampling, seed, labels)
        notes.extend(remarks)
        model = _build(kind, len(x), x.shape[1], seed, balanced) if isinstance(kind, str) else clone(kind)
        if not isinstance(kind, str):
            model.set_params(
                **{
                    key: seed
                    for key, value in model.get_params().items()
                    if key.endswith("random_state") and value is None
                }
            )
        return model.fit(x, y)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # convergence and collinearity show in the held-out scores
            member.model = fit(scaled_view(data, view, columns, -1)[1], present)
            for fold in np.unique(data.extra).tolist():
                held, z = present & (data.extra == fold), scaled_view(data, view, columns, fold)[1]
                if held.any() and len(np.unique(data.y[present & ~held])) > 1:
                    terms[:, held] = _terms(fit(z, present & ~held), z[held], data.classes, log_prior)
    except Exception as error:  # any classifier may be given, and may raise anything
        cause = " ".join(str(error).split())[:160]
        return Fitted(
            None, terms[0], [f"the member {member.name} could not be fitted, and was dropped ({cause})"], 0.0
        )
    scored = np.isfinite(terms[0, :, 0])
    member.factors = np.array([1.0, 0.0])
    if len(np.unique(data.y[scored])) > 1:
        member.factors = fit_softmax(terms[:, scored], data.y[scored], row_weights(data.y[scored], balanced))[
            0
        ]
    if member.factors[0] <= 1e-3:  # no better than chance: it keeps its order, and says next to nothing
        member.factors = np.array([1e-3, -1e-3 if balanced else 1.0])
    return Fitted(
        member, softmax(np.tensordot(member.factors, terms, 1), axis=1), notes, time.perf_counter() - started
    )
