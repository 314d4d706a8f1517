"""Naive Adaptive Probabilistic Sensor fusion (Napoli 2018, chapter 7)."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from dsfusion_core.foundation.errors import InputError, check_between, check_choice
from dsfusion_core.foundation.seeds import generator, stable_hash
from dsfusion_core.learning.bagging import Trees, bag_trees, votes
from dsfusion_core.learning.base import FUSED, Fuser, Training, Verdict
from dsfusion_core.learning.resampling import resample
from dsfusion_core.learning.responses import frame_mass, log_plausibilities, lopsidedness, responses
from dsfusion_core.learning.rules import evidence
from dsfusion_core.learning.scaling import Scaler, fit_softmax, row_weights

VARIANTS = ("measured", "paper", "one-against-all")
_ROUNDS, _BAG_ROWS, _PAPER_SHARE, _SCOUTING_ROWS = 3, 1500, 0.6, 300


@dataclass(eq=False)
class Model:
    """One sensor's bag of trees for one response. ``bias`` is the uncertainty that does not depend on the row."""

    columns: np.ndarray
    trees: list[np.ndarray]
    bias: float

    def shares(self, z: np.ndarray, sides: int) -> np.ndarray:
        feature, threshold, target, roots = self.trees
        return votes(
            np.ascontiguousarray(z[:, self.columns], np.float32), feature, threshold, target, roots, sides
        )


@dataclass(eq=False)
class Grown:
    """A response's models, and their votes on the training rows that they did not see."""

    models: list[Model]
    held_out: list[np.ndarray]
    notes: list[str]
    seconds: float


def _shares(counts: np.ndarray) -> np.ndarray:
    totals = counts.sum(axis=-1, keepdims=True)
    return np.where(totals > 0, counts / np.maximum(totals, 1), 1 / counts.shape[-1])


def _unskilled(shares: np.ndarray, side: np.ndarray) -> float:
    """The balanced Brier score of held-out votes, over that of even votes."""
    known, sides = side >= 0, shares.shape[1]
    errors = np.square(shares[known] - (side[known, None] == np.arange(sides))).sum(axis=1)
    return float(row_weights(side[known], True) @ errors) * sides / (sides - 1)


class NAPS(Fuser):
    """Bags of trees on small random sets of features, for several partitions of the classes, fused by Dempster's rule.

    variant: ``paper`` is as published, and ``one-against-all`` its baseline. ``measured`` takes a model's bias
        from its out-of-bag error, not from the class counts; draws later sensors from the features of the best
        so far, and some at twice the size; and keeps only the best for each response
    sensors, sensor_size, bags: how many sensors are tried, their features, and their trees
    kept: the least uncertain sensors that are fused for each response; 6 in the paper, else 12
    balanced: whether each bag is evened out by SMOTE

    A label such as ``a|b`` means either. Its row serves the responses that have both on one side.
    """

    def __init__(
        self,
        variant: str = "measured",
        *,
        sensors: int = 175,
        sensor_size: int = 11,
        bags: int = 25,
        kept: int | None = None,
        views: dict[str, Any] | None = None,
        balanced: bool = True,
        resampling: str = "none",
        random_state: Any = 0,
    ) -> None:
        self.variant = variant
        self.sensors = sensors
        self.sensor_size = sensor_size
        self.bags = bags
        self.kept = kept
        self.views = views
        self.balanced = balanced
        self.resampling = resampling
        self.random_state = random_state

    def _prepare(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Training:
        check_choice("variant", self.variant, VARIANTS)
        for name in ("sensors", "sensor_size", "bags", "kept"):
            check_between(name, 1 if getattr(self, name) is None else getattr(self, name), 1, 10_000)
        data = super()._prepare(X, y, groups)
        self.views_ = self._views(self.views)
        allowed = np.eye(data.classes, dtype=bool)
        if any(isinstance(label, str) and "|" in label for label in self.classes_):
            options = [{part.strip() for part in label.split("|")} - {""} for label in self.classes_]
            self.classes_ = np.array(sorted(set().union(*options)))
            allowed = np.array([[name in own for name in self.classes_] for own in options])
            if len(self.classes_) < 2:
                raise InputError("The training rows hold only one class. It takes two.")
        self._scaler, self._responses = Scaler.fit(data.x), responses(len(self.classes_))
        allowed, z = allowed[data.y], self._scaler(data.x)
        data.y, data.classes = (
            np.where(allowed.sum(axis=1) == 1, allowed.argmax(axis=1), -1),
            len(self.classes_),
        )
        vague = data.y < 0
        x, labels, origin, notes = resample(
            z[~vague], data.y[~vague], self.resampling, data.seed, self.classes_
        )
        data.x, data.y = np.vstack([x, z[vague]]).astype(np.float32), np.concatenate([labels, data.y[vague]])
        allowed = np.vstack([labels[:, None] == np.arange(data.classes), allowed[vague]])
        data.extra = allowed, np.concatenate([origin >= 0, np.ones(vague.sum(), bool)]), notes
        return data

    def _sensor(self, odds: np.ndarray, random: np.random.Generator, times: int = 1) -> np.ndarray:
        """Two channels of the largest view give four features each, and the other views three, or in that proportion.

        Where the names show no channels, the features are drawn freely.
        """
        keys = random.exponential(size=len(odds)) / odds
        usable = np.unique(np.concatenate(list(self.views_.values())))
        size = min(
            times * self.sensor_size, len(usable) if len(usable) < 4 else int(np.ceil(0.75 * len(usable)))
        )
        if len(self._channels) > 2:
            lots = random.exponential(size=len(self._channels)) / [odds[own].max() for own in self._channels]
            keys[np.concatenate(self._channels)] += 1e9
            for own in (self._channels[k] for k in np.argsort(lots)[:2]):
                keys[own[np.argsort(keys[own])[: round(4 * size / 11)]]] = -1
        return np.sort(usable[np.argsort(keys[usable], kind="stable")[:size]])

    def _tasks(self, data: Training) -> list[int]:
        return list(range(len(self._responses)))

    def _work(self, data: Training, task: int) -> Grown:
        started, (allowed, real, notes), sides = time.perf_counter(), data.extra, self._responses[task]
        reached = allowed @ (sides[:, None] == np.arange(sides.max() + 1))
        side, count = np.where(reached.sum(axis=1) == 1, reached.argmax(axis=1), -1), int(sides.max()) + 1
        if len(np.unique(side[(side >= 0) & real])) < 2:
            return Grown([], [], notes, 0.0)
        names, channels = self._names(), dict[str, list[int]]()
        for k in max(self.views_.values(), key=len).tolist():
            channels.setdefault(names[k].rpartition("__")[0], []).append(k)
        self._channels = [np.array(own) for own in channels.values()]

        def grow(
            columns: np.ndarray, rows: Any, bags: int, share: float, *identity: object
        ) -> tuple[Trees, np.ndarray]:
            seed = stable_hash(data.seed, "bag", task, *identity)
            trees, held_out = bag_trees(
                data.x[rows][:, columns], side[rows], count, bags, share, _BAG_ROWS, self.balanced, seed
            )
            return trees, _shares(held_out)

        odds = np.ones(data.x.shape[1])
        if self.variant != "measured":
            bias = float(
                lopsidedness(
                    np.bincount(side[real & (side >= 0)], minlength=count) / (real & (side >= 0)).sum()
                )
            )
            sensors = [
                self._sensor(odds, generator(data.seed, "sensor", number)) for number in range(self.sensors)
            ]
            models = [
                Model(own, list(grow(own, slice(None), self.bags, _PAPER_SHARE, k)[0]), bias)
                for k, own in enumerate(sensors)
            ]
            return Grown(models, [], notes, time.perf_counter() - started)

        random, judged, tried = (
            generator(data.seed, "sensors", task),
            np.where(real, side, -1),
            dict[bytes, tuple[float, np.ndarray]](),
        )
        each = max(_SCOUTING_ROWS // count, 50)
        for turn, lot in enumerate(np.array_split(range(self.sensors), _ROUNDS)):
            for number in lot.tolist():
                columns = self._sensor(odds, random, 2 if turn == _ROUNDS - 1 and number % 2 else 1)
                if columns.tobytes() not in tried:
                    scouts = np.concatenate(
                        [random.permutation(np.flatnonzero(judged == s))[:each] for s in range(count)]
                    )
                    shares = grow(columns, scouts, -(-self.bags // 2), 1.0, "scout", number)[1]
                    tried[columns.tobytes()] = _unskilled(shares, side[scouts]), columns
            ranked = [columns for _, columns in sorted(tried.values(), key=lambda pair: pair[0])]
            leaders = np.bincount(np.concatenate(ranked[: max(3, len(ranked) // 8)]), minlength=len(odds))
            odds = 0.5 / len(odds) + leaders**2 / (leaders**2).sum()
        kept = [
            (columns, *grow(columns, slice(None), self.bags, 1.0, k))
            for k, columns in enumerate(ranked[: self.kept or 12])
        ]
        models = [
            Model(columns, list(trees), min(_unskilled(shares, judged), 1.0))
            for columns, trees, shares in kept
        ]
        return Grown(models, [shares for *_, shares in kept], notes, time.perf_counter() - started)

    def _response_masses(
        self, models: list[Model], shares: np.ndarray, known: np.ndarray | float
    ) -> np.ndarray:
        """(rows, sides + 1), from (models, rows, sides) votes and the share of each model's features that a row has."""
        biases = np.array([model.bias for model in models])[:, None]
        reliability = (1 - (1 - lopsidedness(shares) + biases) / 2).clip(0, 0.99) * known
        if self.variant != "measured" and len(models) > (kept := self.kept or 6):
            best = np.argsort(-reliability, axis=0, kind="stable")[:kept]
            shares, reliability = (
                np.take_along_axis(shares, best[..., None], 0),
                np.take_along_axis(reliability, best, 0),
            )
        if self.variant == "one-against-all":
            return np.pad(shares.mean(axis=0), ((0, 0), (0, 1)))
        fused = evidence(shares, reliability)
        # Sensors share their rows and many features, so in the default those of one response count as two.
        scale = min(1, 2 / len(models)) if self.variant == "measured" else 1
        return type(fused)(scale * fused.weights, fused.log_scale).masses()

    def _assemble(self, data: Training, parts: list[Grown]) -> None:
        self._models, self._power = [part.models for part in parts], 1.0
        if self.variant == "measured":
            rows = np.flatnonzero(data.extra[1] & (data.y >= 0))
            masses = [
                self._response_masses(part.models, np.array(part.held_out)[:, rows], 1.0)
                if part.models
                else self._vacuous(sides, len(rows))
                for part, sides in zip(parts, self._responses, strict=True)
            ]
            if len(np.unique(data.y[rows])) > 1:
                odds = log_plausibilities(masses, self._responses)
                self._power = max(
                    float(
                        fit_softmax(odds[None], data.y[rows], row_weights(data.y[rows], self.balanced))[0][0]
                    ),
                    1e-3,
                )
        self.notes_ = parts[0].notes

    @staticmethod
    def _vacuous(sides: np.ndarray, rows: int) -> np.ndarray:
        return np.tile(np.eye(sides.max() + 2)[-1], (rows, 1))

    def _masses(self, x: np.ndarray) -> list[np.ndarray]:
        z, present, found = self._scaler(x).astype(np.float32), ~np.isnan(x), []
        for models, sides in zip(self._models, self._responses, strict=True):
            if not models:
                found.append(self._vacuous(sides, len(x)))
                continue
            shares = np.array([model.shares(z, sides.max() + 1) for model in models])
            found.append(
                self._response_masses(
                    models, shares, np.array([present[:, model.columns].mean(axis=1) for model in models])
                )
            )
        return found

    def _verdict(self, x: np.ndarray) -> Verdict:
        if len(x) > 4096:  # the paper's variant holds every sensor's votes
            parts = [self._verdict(x[start : start + 4096]) for start in range(0, len(x), 4096)]
            return Verdict(
                np.vstack([part.scores for part in parts]),
                np.concatenate([part.uncertainty for part in parts]),
            )
        masses = self._masses(x)
        if self.variant == "one-against-all":
            claims = (
                masses[0][:, :-1]
                if len(masses) == 1
                else np.array([own[:, 0] for own in masses[1 : 1 + len(self.classes_)]]).T
            )
            return Verdict(
                (claims + 1e-9) / (claims + 1e-9).sum(axis=1, keepdims=True), np.isnan(x).mean(axis=1)
            )
        return Verdict(
            softmax(self._power * log_plausibilities(masses, self._responses), axis=1),
            frame_mass(masses, self._responses),
        )

    def _verdicts(self, x: np.ndarray) -> dict[str, Verdict]:
        """Beside the fusion, the one sensor of least bias that tells all the classes apart."""
        found = {FUSED: self._verdict(x)}
        if self._models[0] and self.variant == "measured":
            best = min(self._models[0], key=lambda model: model.bias)
            found["best-member"] = Verdict(best.shares(self._scaler(x), len(self.classes_)))
        return found
