"""The course of learning how far to trust each source."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from dsfusion_core.belief.voting.ballots import Ballots
from dsfusion_core.belief.voting.calibration import Calibration, Opinions
from dsfusion_core.belief.voting.census import Census
from dsfusion_core.belief.voting.confusions import Confusions
from dsfusion_core.belief.voting.copies import Groups, Pairs, compared_sources, count_pairs, with_one_of_each
from dsfusion_core.belief.voting.counts import N_FOLDS, Counting, folds_of
from dsfusion_core.belief.voting.difficulty import Difficulty
from dsfusion_core.belief.voting.model import Model
from dsfusion_core.belief.voting.one_label import Rules
from dsfusion_core.belief.voting.rounds import Fit, Rounds, assumed_accuracy
from dsfusion_core.belief.voting.standing import Standing
from dsfusion_core.belief.voting.sums import T, Total
from dsfusion_core.foundation.errors import InputError

MOST_CELLS = 10_000_000
"""Sources times labels squared. The driver holds several arrays of that many float64."""

# Bounds on the items with truth that calibrate, and on their number times the labels.
_MOST_EXAMPLES = 10_000
_MOST_EXAMPLE_CELLS = 500_000


class HeldOut(NamedTuple):
    """Items that played no part in their own answers: their probabilities, their plain tally, and their truth."""

    probabilities: np.ndarray
    tally: np.ndarray
    truth: np.ndarray


@dataclass(frozen=True, eq=False)
class Trust:
    """What the tasks need to decide: the model and the calibration."""

    model: Model
    calibration: Calibration


@dataclass(frozen=True, eq=False)
class Learned:
    """All that was learned. ``held_out`` is None without truth."""

    trust: Trust
    census: Census
    standing: Standing
    are_errors_shared: bool
    held_out: HeldOut | None

    def sources(self, names: np.ndarray, labels: tuple[str, ...]) -> pd.DataFrame:
        """The learned columns of the table ``sources``."""
        model = self.trust.model
        return self.standing.table(
            names, labels, self.census, model.is_rule, Groups(model.groups, model.copying)
        )

    def confusions(self, names: np.ndarray, labels: tuple[str, ...]) -> pd.DataFrame:
        """The table ``confusions``. A source that keeps to one answer has none."""
        return self.standing.confusion_table(
            names, labels, ~self.trust.model.is_rule & (self.census.n_votes > 0)
        )


def check_size(n_sources: int, n_labels: int) -> None:
    """Refuse more confusions than the driver can hold."""
    if n_sources * n_labels**2 > MOST_CELLS:
        raise InputError(
            f"{n_sources:,} sources and {n_labels:,} labels are too many to learn from: sources times labels squared "
            f"is limited to {MOST_CELLS:,}. Check that the right columns were taken, or merge some labels."
        )


def _standing(rounds: Rounds, fit: Fit, uses_truth: bool = False, held_out: int | None = None) -> Standing:
    shares = fit.model.shares
    rules = rounds.rules
    counts = rounds.count(
        fit.model, Counting(truth_weight=float(uses_truth), held_out=held_out, as_named=True)
    )
    named = Confusions.fit(counts, rounds.groups.worth, shares, assumed_accuracy(len(shares)))
    expected = named.usual.copy()
    expected[rules.is_rule] = (rules.truths(fit.counts, shares, rounds.precisions) * rules.members).sum(
        axis=1
    )
    return Standing.of(counts, named, rounds.census, shares, expected)


def _of_thinned(ballots: Ballots, measure: Callable[[Ballots], T], groups: np.ndarray) -> T:
    return measure(with_one_of_each(ballots, groups))


def _confusions_of_suspects(rounds: Rounds, suspects: Groups) -> tuple[list[np.ndarray], np.ndarray]:
    """Every source's confusions and the labels' shares, when no suspect can vouch for another.

    A suspect's own votes are then few, and its group's may be unlike it. So there is an estimate from each.
    """

    def thinned_total(measure: Callable[[Ballots], T]) -> T:
        return rounds.total(partial(_of_thinned, measure=measure, groups=suspects.of_source))

    thinned = replace(rounds, total=thinned_total)
    model = thinned.run().model
    counts = thinned.count(model, Counting(as_named=True))
    by_group = replace(counts, confusions=suspects.pooled(counts.confusions))
    assumed = assumed_accuracy(len(model.shares))
    return [
        Confusions.fit(own, suspects.worth, model.shares, assumed).own for own in (counts, by_group)
    ], model.shares


def _find_dependence(total: Total, census: Census) -> tuple[Rounds, Fit, Standing]:
    """The rounds, with their groups of copies and whether errors are shared; and their result without truth."""
    n_sources = len(census.n_votes)
    rules = Rules.find(census)
    compared = compared_sources(census)
    counts = total(partial(count_pairs, compared=compared, n_sources=n_sources))
    pairs = Pairs.of(counts, compared, census, rules.is_rule)
    suspects = pairs.suspects()
    precisions = rules.precisions(census.n_votes[rules.is_rule], *pairs.overlaps_of_rules(suspects.worth))
    rounds = Rounds(
        total, census, rules, precisions, Groups.none(n_sources), voices=np.where(rules.is_rule, 0.0, 1.0)
    )

    # Copies that did not agree enough to be suspected show once the sources' confusions are known.
    if len(suspects.copying):
        rounds = replace(rounds, groups=pairs.confirmed(suspects, *_confusions_of_suspects(rounds, suspects)))
    fit = rounds.run()
    standing = _standing(rounds, fit)
    if not len(suspects.copying):
        rounds = replace(rounds, groups=pairs.confirmed(suspects, [standing.confusions], fit.model.shares))
        if len(rounds.groups.copying):
            fit = rounds.run()
            standing = _standing(rounds, fit)
    rounds = replace(rounds, voices=rounds.voices * standing.voices)
    fit = replace(fit, model=replace(fit.model, voices=rounds.voices))

    # Rules read the same items, and are written by the same people. They cannot be tested, and are presumed dependent.
    difficulty = partial(Difficulty.of, model=fit.model, fit=rounds.recalls(fit))
    if rules.are_usual or rounds.groups.are_any_loose or total(difficulty).are_errors_shared:
        rounds = replace(rounds, are_errors_shared=True)
        fit = rounds.run()
        standing = _standing(rounds, fit)
    return rounds, fit, standing


class _Examples(NamedTuple):
    opinions: Opinions
    truth: np.ndarray
    draws: np.ndarray


def _examples(ballots: Ballots, model: Model, fold: int, share: float) -> list[_Examples]:
    rows = np.flatnonzero(ballots.is_known & (folds_of(ballots.draws) == fold) & (ballots.draws < share))
    opinions = Opinions.of(ballots, model, model.weigh(ballots))
    return [_Examples(opinions.take(rows), ballots.truth[rows], ballots.draws[rows])]


def _calibrate(rounds: Rounds, default: Calibration) -> tuple[Calibration, HeldOut]:
    """Answer each fold of the truth by a model and a calibration that did without it."""
    share = min(_MOST_EXAMPLES, _MOST_EXAMPLE_CELLS / len(default.offsets)) / rounds.census.n_known
    parts = []
    for fold in range(N_FOLDS):
        model = rounds.run(uses_truth=True, held_out=fold).model
        parts += rounds.total(partial(_examples, model=model, fold=fold, share=share))

    # In an order that does not depend on the partitions.
    draws = np.concatenate([part.draws for part in parts])
    truth = np.concatenate([part.truth for part in parts])
    opinions = Opinions.join([part.opinions for part in parts])
    order = np.lexsort((opinions.log_odds[:, 0], truth, draws))
    opinions = opinions.take(order)
    truth = truth[order]
    folds = folds_of(draws[order])

    probabilities = np.empty(opinions.log_odds.shape)
    for fold in range(N_FOLDS):
        calibration = default.fitted(opinions.take(folds != fold), truth[folds != fold])
        probabilities[folds == fold] = calibration.probabilities(opinions.take(folds == fold))
    misses = np.sort(1 - probabilities[np.arange(len(truth)), truth])
    return replace(default.fitted(opinions, truth), misses=misses), HeldOut(
        probabilities, opinions.tally, truth
    )


def learn(total: Total, n_sources: int, n_labels: int) -> Learned:
    """Learn from all the ballots that ``total`` reaches."""
    census = total(partial(Census.of, n_sources=n_sources))
    rounds, fit, standing = _find_dependence(total, census)
    calibration = Calibration.default(n_labels, rounds.are_errors_shared)

    held_out = None
    if census.n_known:
        calibration, held_out = _calibrate(rounds, calibration)
        fit = rounds.run(uses_truth=True)
        standing = _standing(rounds, fit, uses_truth=True)
    return Learned(Trust(fit.model, calibration), census, standing, rounds.are_errors_shared, held_out)
