"""Sensors, which in NAPS are small random sets of features, and the models grown on them for one response."""

import math
from dataclasses import dataclass, field

import numpy as np

from dsfusion_core.foundation.seeds import generator, stable_hash
from dsfusion_core.learning.checks.gauge import HIGHEST_ALARM, Gauge
from dsfusion_core.learning.naps.bagging import BaggedTrees, GrownBag, bag_trees, bag_trees_by_fold
from dsfusion_core.learning.naps.responses import imbalance
from dsfusion_core.learning.shared.contract import FittedPart
from dsfusion_core.learning.shared.scoring import row_weights

# From the paper.
_CHANNELS_IN_SENSOR = 2
_CHANNEL_FEATURES = 4  # from each of those channels, in a sensor of the paper's size
_PAPER_SENSOR_SIZE = 11
_PAPER_BAG_SHARE = 0.6

# Ours, chosen by hand.
_MOST_OF_FEATURES = 0.75  # a sensor holds at most this share, so that sensors differ
_FEW_FEATURES = 4  # with fewer, it may hold them all
_ROUNDS = 3  # of the search for good sensors
_SCREENING_ROWS = 300  # a candidate is first tried on this many rows, shared among the sides
_LEAST_SCREENING_ROWS = 50  # of each side
_LEADER_DIVISOR = 8  # the best eighth of the candidates steer the next round
_FEWEST_LEADERS = 3
_EVEN_WEIGHT = 0.5  # shared by all the features, against 1 shared by the leaders'
_DRAWN_LAST = 1e9
_LEAST_FAMILIAR = 0.01  # so that a row keeps a best guess if every sensor is odd


@dataclass(frozen=True, eq=False)
class SensorModel:
    """One sensor's bag of trees for one response."""

    columns: np.ndarray
    trees: BaggedTrees
    bias: float  # the uncertainty that does not depend on the row, from 0 to 1
    gauge: Gauge | None = None  # None in the published variants, and before format 3

    def familiarity(self, z: np.ndarray, known_share: np.ndarray) -> np.ndarray | float:
        """(rows,): 1 where the sensor's features look like training, down to nearly 0."""
        if self.gauge is None:
            return 1.0
        alarms = self.gauge.alarms(z[:, self.columns], known_share)
        return np.maximum(1 - alarms / HIGHEST_ALARM, _LEAST_FAMILIAR)

    def vote_shares(self, z: np.ndarray, n_sides: int) -> np.ndarray:
        """(rows, sides), for scaled rows with all the features."""
        return self.trees.vote_shares(z[:, self.columns], n_sides)


@dataclass(eq=False)
class FittedResponse(FittedPart):
    """A response's models. There are none if its rows are all on one side."""

    models: list[SensorModel] = field(default_factory=list)
    out_of_bag: list[np.ndarray] = field(
        default_factory=list
    )  # each model's (judged rows, sides) vote shares
    out_of_bag_without: dict[str, list[np.ndarray]] = field(default_factory=dict)  # the same, by absent view


class SensorSampler:
    """Draws sensors. A column named ``eeg__Fp1__alpha`` belongs to the channel ``eeg__Fp1``."""

    def __init__(self, names: list[str], views: dict[str, np.ndarray], size: int) -> None:
        self.size = size
        self.usable = np.unique(np.concatenate(list(views.values())))
        channels: dict[str, list[int]] = {}
        for column in max(views.values(), key=len).tolist():
            channels.setdefault(names[column].rpartition("__")[0], []).append(column)
        self.channels = [np.array(columns) for columns in channels.values()]

    def draw(self, weights: np.ndarray, random: np.random.Generator, double: bool = False) -> np.ndarray:
        """A sensor's columns, each drawn in proportion to its weight.

        Two channels of the largest view give four features each, and the other views three, or in that
        proportion. Where the names show no channels, the features are drawn freely.
        """
        most = len(self.usable)
        if most >= _FEW_FEATURES:
            most = math.ceil(_MOST_OF_FEATURES * most)
        size = min(2 * self.size if double else self.size, most)

        # Taking the least of exponential draws over the weights is weighted sampling without replacement.
        draw_order = random.exponential(size=len(weights)) / weights
        if len(self.channels) > _CHANNELS_IN_SENSOR:
            channel_weights = [weights[columns].max() for columns in self.channels]
            channel_order = random.exponential(size=len(self.channels)) / channel_weights
            draw_order[np.concatenate(self.channels)] += _DRAWN_LAST
            from_each = round(_CHANNEL_FEATURES * size / _PAPER_SENSOR_SIZE)
            for channel in np.argsort(channel_order)[:_CHANNELS_IN_SENSOR]:
                columns = self.channels[channel]
                draw_order[columns[np.argsort(draw_order[columns])[:from_each]]] = -1  # drawn first
        return np.sort(self.usable[np.argsort(draw_order[self.usable], kind="stable")[:size]])


def _as_shares(votes: np.ndarray) -> np.ndarray:
    """Counts of (rows, sides) votes as shares, which are even for a row that no tree voted on."""
    totals = votes.sum(axis=1, keepdims=True)
    return np.where(totals > 0, votes / np.maximum(totals, 1), 1 / votes.shape[1])


def _relative_brier_score(shares: np.ndarray, side: np.ndarray) -> float:
    """The balanced Brier score of (rows, sides) votes, over that of even votes. Rows of side -1 do not count."""
    n_sides = shares.shape[1]
    known = side >= 0
    truth = side[known, None] == np.arange(n_sides)
    errors = np.square(shares[known] - truth).sum(axis=1)
    return float(row_weights(side[known], balanced=True) @ errors) * n_sides / (n_sides - 1)


@dataclass(frozen=True, eq=False)
class ResponseLearner:
    """Grows the models of one response."""

    number: int  # the response's
    z: np.ndarray  # (rows, features)
    side: np.ndarray  # (rows,): -1 where an ambiguous label spans several sides
    real_side: np.ndarray  # the same, with -1 for the rows that resampling added too
    folds: np.ndarray | None  # (rows,): what is out of the bag together; None for rows that stand alone
    judged: np.ndarray  # the rows whose out-of-bag votes are kept
    n_sides: int
    sampler: SensorSampler
    n_sensors: int
    n_trees: int
    smote: bool
    seed: int

    def as_published(self, n_kept: int | None) -> FittedResponse:
        """Every sensor gets a model, and all have the bias of equation 7.6.

        With ``n_kept``, only those stay whose out-of-bag votes are the least uncertain on average.
        """
        sides = self.real_side[self.real_side >= 0]
        bias = float(imbalance(np.bincount(sides, minlength=self.n_sides) / len(sides)))
        even = np.ones(self.z.shape[1])
        models, out_of_bag = [], []
        for sensor in range(self.n_sensors):
            # The seed leaves the response out, so that all responses have the same sensors.
            columns = self.sampler.draw(even, generator(self.seed, "sensor", sensor))
            bag = self._grow(columns, slice(None), self.n_trees, _PAPER_BAG_SHARE, sensor)
            models.append(SensorModel(columns, bag.trees, bias))
            out_of_bag.append(_as_shares(bag.votes[self.judged]))
        if n_kept is None:
            return FittedResponse(models, out_of_bag)
        certainty = imbalance(np.array(out_of_bag)).mean(axis=1)
        kept = np.argsort(-certainty, kind="stable")[:n_kept]
        return FittedResponse([models[sensor] for sensor in kept], [out_of_bag[sensor] for sensor in kept])

    def measured(self, n_kept: int, without: dict[str, np.ndarray]) -> FittedResponse:
        """Only the best sensors get a model, whose bias is its out-of-bag error.

        ``without`` holds the judged rows as they are scaled when each view is absent.
        """
        fitted = FittedResponse(out_of_bag_without={view: [] for view in without})
        for rank, columns in enumerate(self._search()[:n_kept]):
            bag = self._grow(columns, slice(None), self.n_trees, 1.0, rank)
            shares = _as_shares(bag.votes)
            bias = min(_relative_brier_score(shares, self.real_side), 1.0)
            fitted.models.append(SensorModel(columns, bag.trees, bias))
            fitted.out_of_bag.append(shares[self.judged])
            for view, z in without.items():
                fitted.out_of_bag_without[view].append(_as_shares(bag.votes_on(z[:, columns], self.judged)))
        return fitted

    def _search(self) -> list[np.ndarray]:
        """Candidate sensors, best first. Each round favours the features of the best so far."""
        random = generator(self.seed, "sensors", self.number)
        n_features = self.z.shape[1]
        weights = np.ones(n_features)
        errors: dict[tuple[int, ...], float] = {}
        for round_number, sensors in enumerate(np.array_split(range(self.n_sensors), _ROUNDS), start=1):
            for sensor in sensors.tolist():
                double = round_number == _ROUNDS and sensor % 2 == 1
                columns = self.sampler.draw(weights, random, double)
                if tuple(columns) not in errors:
                    errors[tuple(columns)] = self._screen(columns, sensor, random)
            ranked = [np.array(columns) for columns in sorted(errors, key=errors.__getitem__)]
            leaders = ranked[: max(_FEWEST_LEADERS, len(ranked) // _LEADER_DIVISOR)]
            uses = np.bincount(np.concatenate(leaders), minlength=n_features)
            weights = _EVEN_WEIGHT / n_features + uses**2 / (uses**2).sum()
        return ranked

    def _screen(self, columns: np.ndarray, sensor: int, random: np.random.Generator) -> float:
        """A quick measure of a sensor's error, with half the trees and a sample of each side."""
        from_each = max(_SCREENING_ROWS // self.n_sides, _LEAST_SCREENING_ROWS)
        shuffled = [random.permutation(np.flatnonzero(self.real_side == s)) for s in range(self.n_sides)]
        rows = np.concatenate([of_side[:from_each] for of_side in shuffled])
        bag = self._grow(columns, rows, math.ceil(self.n_trees / 2), 1.0, "scout", sensor)
        return _relative_brier_score(_as_shares(bag.votes), self.side[rows])

    def _grow(
        self, columns: np.ndarray, rows: np.ndarray | slice, n_trees: int, share: float, *identity: object
    ) -> GrownBag:
        """A bag seeded by ``identity``."""
        seed = stable_hash(self.seed, "bag", self.number, *identity)
        x = self.z[rows][:, columns]
        side = self.side[rows]
        if self.folds is None:
            return bag_trees(x, side, self.n_sides, n_trees, share, self.smote, seed)
        return bag_trees_by_fold(x, side, self.folds[rows], self.n_sides, n_trees, share, self.smote, seed)
