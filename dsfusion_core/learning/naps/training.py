"""The training set of NAPS, in which a label may be ambiguous."""

from dataclasses import dataclass

import numpy as np
from sklearn.metrics import pairwise_distances_argmin

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.foundation.seeds import generator
from dsfusion_core.learning.naps.responses import count_sides
from dsfusion_core.learning.shared.absence import without_each_view
from dsfusion_core.learning.shared.contract import TrainingSet
from dsfusion_core.learning.shared.folds import classes_in_turn, inner_folds
from dsfusion_core.learning.shared.resampling import resample
from dsfusion_core.learning.shared.scaling import Scaler

# These are chosen by hand.
_INNER_FOLDS = 4  # each tree leaves one out
_MOST_JUDGED_ROWS = 2000


def label_options(label: str) -> set[str]:
    """The classes that a label such as ``a|b`` allows."""
    return {part.strip() for part in label.split("|")} - {""}


def _only_true(flags: np.ndarray) -> np.ndarray:
    """The column of each row's one true value, or -1 if it has none or several."""
    return np.where(flags.sum(axis=1) == 1, flags.argmax(axis=1), -1)


@dataclass(eq=False)
class NapsTraining(TrainingSet):
    """Here ``x`` is scaled and resampled, and ``y`` is -1 for an ambiguous label."""

    scaler: Scaler
    allowed: np.ndarray  # (rows, classes): whether a row's label allows the class
    is_real: np.ndarray  # (rows,): False for a row that resampling added
    inner_folds: np.ndarray | None  # (rows,): folds that keep each group whole; None without groups
    judged: np.ndarray  # the real rows of one class, or a sample of them, by which the scores are calibrated
    origin: np.ndarray  # (rows,): each real row's number in ``raw``
    raw: TrainingSet  # the rows as given, with -1 for an ambiguous label
    notes: list[str]
    _judged_without: dict[str, np.ndarray] | None = None

    def judged_without(self, views: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The judged rows, scaled as they are when each view is absent. Every response asks, so they are kept."""
        if self._judged_without is None:
            x = self.raw.x[self.origin[self.judged]]
            copies = without_each_view(x, views)
            self._judged_without = {view: self.scaler(without).astype(np.float32) for view, without in copies}
        return self._judged_without

    def sides(self, response: np.ndarray) -> np.ndarray:
        """Each row's side in a response, or -1 if its label spans several."""
        class_is_on_side = response[:, None] == np.arange(count_sides(response))
        return _only_true(self.allowed @ class_is_on_side)


def _split_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes that distinct labels name, and a (labels, classes) mask of those that each allows."""
    if not any(isinstance(label, str) and "|" in label for label in labels):
        return labels, np.eye(len(labels), dtype=bool)
    options = [label_options(label) for label in labels]
    classes = np.array(sorted(set().union(*options)))
    if len(classes) < 2:
        raise InputError("The training rows hold only one class. It takes two.")
    return classes, np.array([[name in allowed for name in classes] for allowed in options])


def naps_training(rows: TrainingSet, resampling: str) -> NapsTraining:
    """Scale the rows, and resample those of one class. The ambiguous ones follow them unchanged."""
    classes, allowed_by_label = _split_labels(rows.labels)
    allowed = allowed_by_label[rows.y]
    y = _only_true(allowed)
    ambiguous = y < 0
    scaler = Scaler.fit(rows.x)
    z = scaler(rows.x)
    plain = resample(z[~ambiguous], y[~ambiguous], resampling, rows.seed, classes)
    x = np.vstack([plain.x, z[ambiguous]]).astype(np.float32)
    origin = np.concatenate([np.flatnonzero(~ambiguous)[plain.origin], np.flatnonzero(ambiguous)])
    is_real = np.concatenate([plain.origin >= 0, np.ones(ambiguous.sum(), bool)])

    folds = None
    if rows.groups is not None:
        # A row that resampling added goes with the nearest real one, from which it was most likely made.
        if not is_real.all():
            origin[~is_real] = origin[is_real][pairwise_distances_argmin(x[~is_real], x[is_real])]
        folds = inner_folds(rows.y, rows.groups, _INNER_FOLDS, generator(rows.seed, "inner"))[origin]
    judged = generator(rows.seed, "judged").permutation(np.flatnonzero(plain.origin >= 0))
    return NapsTraining(
        x=x,
        y=np.concatenate([plain.y, y[ambiguous]]),
        labels=classes,
        groups=None,
        seed=rows.seed,
        scaler=scaler,
        allowed=np.vstack([plain.y[:, None] == np.arange(len(classes)), allowed[ambiguous]]),
        is_real=is_real,
        inner_folds=folds,
        judged=np.sort(classes_in_turn(judged, plain.y)[:_MOST_JUDGED_ROWS]),
        origin=origin,
        raw=TrainingSet(rows.x, y, classes, rows.groups, rows.seed),
        notes=plain.notes,
    )
