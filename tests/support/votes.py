"""Simulated votes, the real sets, and their scoring. The benchmarks use these too."""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Crowd(NamedTuple):
    """Simulated independent sources. ``confusions`` is (source, truth, answer)."""

    votes: pd.DataFrame
    truth: pd.Series
    confusions: np.ndarray
    shares: np.ndarray

    @property
    def accuracies(self):
        return np.einsum("skk,k->s", self.confusions, self.shares)

    def best_possible(self):
        """Bayes' rule with the true confusions."""
        logs = np.tile(np.log(self.shares), (len(self.truth), 1))
        np.add.at(logs, self.votes.item, np.log(self.confusions[self.votes.source, :, self.votes.label]))
        return pd.DataFrame(np.exp(logs) / np.exp(logs).sum(axis=1, keepdims=True)).rename(columns=str)


def crowd(n_items, accuracies, per_item=None, n_labels=3, seed=0, uneven=False):
    """With ``uneven``, the labels differ in frequency, and each source has confusions of its own."""
    random = np.random.default_rng(seed)
    n_sources = len(accuracies)
    per_item = per_item or n_sources
    shares = random.dirichlet(np.full(n_labels, 4.0)) if uneven else np.full(n_labels, 1 / n_labels)
    recalls = np.array(accuracies)[:, None] + uneven * random.uniform(-0.1, 0.1, (n_sources, n_labels))
    recalls = recalls.clip(0.01, 0.99)[:, :, None]
    errors = (random.gamma(1, size=(n_sources, n_labels, n_labels)) if uneven else 1) * (1 - np.eye(n_labels))
    confusions = recalls * np.eye(n_labels) + (1 - recalls) * errors / errors.sum(axis=-1, keepdims=True)

    # Each item's sources are a run, in one of several random orders.
    truth = random.choice(n_labels, n_items, p=shares)
    orders = random.permuted(np.tile(np.arange(n_sources), (min(n_items, 1000), 1)), axis=1)
    runs = (random.integers(n_sources, size=(n_items, 1)) + np.arange(per_item)) % n_sources
    source = orders[np.arange(n_items)[:, None] % len(orders), runs].ravel()
    item = np.repeat(np.arange(n_items), per_item)
    below = confusions.cumsum(axis=2)[source, truth[item], :-1]
    label = (random.random((len(item), 1)) > below).sum(axis=1)
    return Crowd(
        pd.DataFrame({"item": item, "source": source, "label": label}), pd.Series(truth), confusions, shares
    )


def real_votes(data, name):
    """The votes and the truth of a set."""
    votes, truth = (pd.read_csv(data / "votes" / f"{name}{ending}.csv.gz") for ending in ("", "_truth"))
    return votes, truth.set_index("item").label


def vote_shares(votes):
    return pd.crosstab(votes.item, votes.label, normalize="index").rename(columns=str)


class Scores(NamedTuple):
    accuracy: float
    calibration_error: float
    brier: float


def score(probabilities, truth):
    """A tie among t labels earns 1 / t. The calibration error is over ten equal bins of the top probability."""
    chances = probabilities.loc[truth.index].to_numpy()
    is_true = probabilities.columns.to_numpy() == truth.astype(str).to_numpy()[:, None]
    top = chances.max(axis=1)
    leads = chances >= top[:, None] - 1e-9
    credit = (leads & is_true).sum(axis=1) / leads.sum(axis=1)
    error = np.abs(np.bincount(np.minimum(top * 10, 9).astype(int), credit - top)).sum() / len(top)
    return Scores(credit.mean(), error, ((chances - is_true) ** 2).sum(axis=1).mean())
