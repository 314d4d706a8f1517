"""Votes in memory. The expected values are those of Bayes' rule with the simulation's own confusions."""

import numpy as np
import pandas as pd
import pytest

from dsfusion_core import InputError
from dsfusion_core.belief import RULES, Mass, combine, fuse_votes
from dsfusion_core.belief.voting.ballots import Ballots
from dsfusion_core.belief.voting.inputs import Inputs
from dsfusion_core.belief.voting.learning import learn
from dsfusion_core.belief.voting.masses import TrustedVotes
from support.votes import crowd, real_votes, score, vote_shares

ACCURACIES = [0.9, 0.8, 0.7, 0.65, 0.6, 0.5]


def long(rows, columns=("item", "source", "label")):
    return pd.DataFrame(rows, columns=list(columns))


def flagged(fused, flag):
    return set(fused.sources.source[fused.sources[flag]])


def remarks(fused):
    return " ".join(fused.remarks)


@pytest.mark.parametrize("uneven", [False, True])
def test_independent_sources_give_nearly_the_true_posterior(uneven):
    accuracies = np.random.default_rng(1).uniform(0.4, 0.9, 40)
    made = crowd(6000, accuracies, per_item=5, n_labels=4, uneven=uneven)
    fused = fuse_votes(made.votes)
    ours, best = score(fused.probabilities, made.truth), score(made.best_possible(), made.truth)
    assert ours.accuracy > best.accuracy - 0.01
    assert ours.calibration_error < 0.02
    sources = fused.sources.set_index("source").sort_index()
    assert (
        (sources.accuracy_low < made.accuracies) & (made.accuracies < sources.accuracy_high)
    ).mean() >= 0.9
    assert not sources[["random", "contrary", "copying", "one_label"]].any(axis=None)
    learned = fused.confusions.sort_values(["source", "truth", "answer"]).probability
    assert np.abs(learned.to_numpy() - made.confusions.ravel()).mean() < 0.03
    assert "cannot be seen" in remarks(fused)


def test_random_contrary_and_idle_sources_are_named_and_used_rightly():
    made = crowd(3000, [0.8, 0.75, 0.7, 0.5, 0.5, 0.1], n_labels=2)
    idle = pd.DataFrame({"item": made.truth.index, "source": 6, "label": 1})
    fused = fuse_votes(pd.concat([made.votes, idle]))
    assert (flagged(fused, "random"), flagged(fused, "contrary"), flagged(fused, "one_label")) == (
        {3, 4, 6},
        {5},
        {6},
    )
    assert (
        score(fused.probabilities, made.truth).accuracy
        > score(made.best_possible(), made.truth).accuracy - 0.01
    )


@pytest.mark.parametrize("own_share", [0, 0.1])
def test_copies_count_as_one(own_share):
    made = crowd(2000, ACCURACIES)
    random = np.random.default_rng(0)
    worst = made.votes[made.votes.source == 5]
    copies = [
        worst.assign(
            source=source,
            label=worst.label.mask(random.random(2000) < own_share, random.integers(3, size=2000)),
        )
        for source in range(6, 26)
    ]
    fused = fuse_votes(pd.concat([made.votes, *copies]))
    ours = score(fused.probabilities, made.truth)
    assert flagged(fused, "copying") == set(range(5, 26))
    assert fused.sources.set_index("source").copies[5].startswith("10, 11")
    assert ours.accuracy > score(made.best_possible(), made.truth).accuracy - 0.01
    assert ours.calibration_error < 0.03


@pytest.mark.parametrize("accuracies", [[0.97, 0.97, 0.97], [0.97, 0.96, 0.6, 0.6, 0.6, 0.55, 0.65]])
def test_good_sources_that_agree_are_no_copies(accuracies):
    made = crowd(3000, accuracies)
    fused = fuse_votes(made.votes)
    assert not flagged(fused, "copying")
    assert score(fused.probabilities, made.truth).calibration_error < 0.02


def hard_items(n_items=4000):
    """On a third of the items, all the sources lean to one wrong label."""
    made = crowd(n_items, [0.85] * 9)
    random = np.random.default_rng(1)
    is_misled = (made.votes.item % 3 == 0) & (random.random(len(made.votes)) < 0.5)
    return made.votes.assign(
        label=made.votes.label.mask(is_misled, (made.truth[made.votes.item].to_numpy() + 1) % 3)
    ), made.truth


def test_truth_calibrates_shared_errors_and_gives_sets():
    votes, truth = hard_items()
    blind = fuse_votes(votes)
    taught = fuse_votes(votes, truth=truth[:600], coverage=0.9)
    rest = score(taught.probabilities, truth[600:])
    assert rest.calibration_error < 0.04 < score(blind.probabilities, truth).calibration_error
    assert taught.held_out["items"] == 600
    assert taught.held_out["accuracy"] == pytest.approx(rest.accuracy, abs=0.04)
    sets = taught.decisions.prediction_set[600:]
    assert (
        np.mean([named == "*" or str(label) in named for named, label in zip(sets, truth[600:], strict=True)])
        > 0.88
    )

    # The review puts the wrong labels first, and leaves out what is known.
    is_wrong = taught.review.label != truth[taught.review.item].astype(str).to_numpy()
    assert taught.review.item.min() == 600
    assert is_wrong[:340].mean() > 2 * is_wrong.mean()


def test_held_out_scores_are_not_flattered_by_their_own_truth():
    """Each source has three votes, so it could learn its items by heart."""
    made = crowd(300, [0.5] * 300, per_item=3, n_labels=2)
    assert fuse_votes(made.votes, truth=made.truth).held_out["accuracy"] < 0.58


def test_truth_shows_that_the_majority_is_wrong():
    made = crowd(2000, [0.2, 0.2, 0.25, 0.8], n_labels=2)
    fused = fuse_votes(made.votes, truth=made.truth[:100])
    assert flagged(fused, "contrary") == {0, 1, 2}
    assert score(fused.probabilities, made.truth[100:]).accuracy > 0.85


def test_rules_are_fused_by_where_they_answer():
    random = np.random.default_rng(0)
    truth = pd.Series(random.integers(3, size=3000))
    rules = {
        f"rule {k}": np.where(random.random(3000) < np.where(truth == k % 3, 0.4, 0.04), k % 3, -1)
        for k in range(9)
    }
    fused = fuse_votes(pd.DataFrame(rules), abstain=[-1])
    is_answered = fused.decisions.sources > 0
    assert fused.sources.one_label.all()
    assert set(fused.decisions.status[~is_answered]) == {"no evidence"}
    ours = score(fused.probabilities, truth[is_answered])
    assert ours.accuracy > 0.85
    assert ours.calibration_error < 0.1
    assert "--abstain -1" in remarks(fuse_votes(pd.DataFrame(rules)))


def noisy_classifier(truth, separation, power, seed):
    """Its probabilities are calibrated at the power 1."""
    logits = separation * (
        separation * np.eye(3)[truth] + np.random.default_rng(seed).normal(size=(len(truth), 3))
    )
    return np.exp(power * logits) / np.exp(power * logits).sum(axis=1, keepdims=True)


def test_probabilities_are_used_as_far_as_they_deserve():
    truth = pd.Series(np.random.default_rng(9).integers(3, size=4000))
    honest = {name: noisy_classifier(truth, 1.2, 1, seed) for seed, name in enumerate("abc")}
    product = np.prod(list(honest.values()), axis=0)
    best = score(pd.DataFrame(product / product.sum(axis=1, keepdims=True)).rename(columns=str), truth)
    ours = score(
        fuse_votes(probabilities=honest | {"loud": noisy_classifier(truth, 0.1, 100, 5)}).probabilities, truth
    )
    assert ours.accuracy > best.accuracy - 0.01
    assert ours.calibration_error < 0.05

    alone = fuse_votes(probabilities={"a": honest["a"]})
    np.testing.assert_allclose(alone.probabilities, honest["a"], atol=0.06)


@pytest.fixture(scope="module")
def with_sets():
    votes = crowd(300, ACCURACIES[:4]).votes.astype({"label": str}).assign(confidence=np.nan)
    extra = [(0, 4, "0|1", np.nan), (300, 4, "1|2", np.nan), (301, 0, "2", 0.3), (302, 0, "2", np.nan)]
    return pd.concat([votes, long(extra, votes.columns)])


def masses_of_votes(votes, item):
    inputs = Inputs.of(votes, None, None, None, ())
    frame = inputs.vocabulary.frame
    ballots = Ballots.of(inputs.rows, inputs.vocabulary.members, str, len(inputs.items), 0)
    trust = learn(lambda measure: measure(ballots), len(inputs.sources), len(frame)).trust
    ragged = TrustedVotes.of(ballots, trust).masses(frame, frame.whole)
    each = [ragged.take(np.array([vote])) for vote in range(*ballots.starts[item : item + 2])]
    return [
        Mass(
            {frame.name(int(bits[0])): mass for bits, mass in zip(own.bits, own.values, strict=True)},
            frame.labels,
        )
        for own in each
    ]


@pytest.mark.parametrize("rule", RULES)
def test_the_votes_masses_are_fused_by_the_engine(with_sets, rule):
    expected = combine(masses_of_votes(with_sets, 0), rule)
    if rule == "conjunctive":
        expected = combine(masses_of_votes(with_sets, 0))
    found = fuse_votes(with_sets, rule=rule).decisions.iloc[0]
    assert found.uncertainty == pytest.approx(expected["*"])
    assert found.pignistic == pytest.approx(expected.pignistic().max())


def test_a_vote_has_the_plausibilities_of_contextual_discounting(with_sets):
    fused = fuse_votes(with_sets)
    (vote,) = masses_of_votes(with_sets, 302)
    chances = fused.probabilities.loc[302]
    discounted = Mass({"2": 1.0}, "0|1|2").discount(
        {label: 1 - chances[label] / chances["2"] for label in "01"}
    )
    np.testing.assert_allclose(vote.plausibility_transform(), discounted.plausibility_transform())

    decisions = fused.decisions.set_index("item")
    assert decisions.uncertainty[301] > decisions.uncertainty[302] + 0.3
    assert masses_of_votes(with_sets, 300)[0]["1|2"] > 0.4


def test_the_fast_way_of_dempsters_rule_is_the_engines():
    votes = crowd(400, ACCURACIES, per_item=3).votes
    fast, general = (fuse_votes(votes, rule=rule).decisions for rule in ("dempster", "conjunctive"))
    pd.testing.assert_frame_equal(fast, general)


def test_every_layout_gives_the_same():
    votes = crowd(200, ACCURACIES, per_item=4).votes
    expected = fuse_votes(votes).probabilities
    wide = votes.pivot(index="item", columns="source", values="label")  # floats, with NaN
    crowd_kit = votes.rename(columns={"item": "task", "source": "worker"}).sample(frac=1, random_state=0)
    for given in (wide, wide.reset_index(), wide.to_numpy(), crowd_kit):
        np.testing.assert_allclose(fuse_votes(given).probabilities.sort_index(), expected)


def test_repeats_and_spellings():
    clean = [("x", "a", "Red fox"), ("x", "b", "Red fox"), ("y", "a", "cat"), ("y", "b", "Red fox")]
    untidy = fuse_votes(long([*clean[:3], ("y", "b", " red  FOX"), clean[0], ("y", "c", "NA")]))
    pd.testing.assert_frame_equal(untidy.decisions, fuse_votes(long(clean)).decisions)
    for words in ("Left out 1 vote", "'red  FOX' as 'Red fox'", "'NA' was taken as no vote"):
        assert words in remarks(untidy)
    assert list(
        fuse_votes(long([("x", "a", "a"), ("x", "b", "NA")]), frame=["a", "A", "NA"]).probabilities
    ) == ["A", "NA", "a"]

    changed = fuse_votes(long([("x", "a", "p"), ("x", "a", "q")]))
    assert changed.decisions.status[0] in ("tie", "no evidence")
    assert "share one vote" in remarks(changed)


@pytest.mark.parametrize(("sources", "words"), [(1, "only one source"), (4, "Few items have votes from two")])
def test_votes_that_nothing_can_check_are_not_sure(sources, words):
    made = crowd(400, [0.9] * sources, per_item=1)
    made.votes.loc[:350, "label"] = 0  # and the rare labels must not be overruled
    fused = fuse_votes(made.votes)
    assert fused.decisions.label.tolist() == made.votes.label.astype(str).tolist()
    assert fused.decisions.confidence.max() < 0.75
    assert (fused.sources.accuracy_high - fused.sources.accuracy_low).min() > 0.5
    assert words in remarks(fused)


def test_a_column_of_notes_is_pointed_out():
    votes = pd.DataFrame({"first": ["a", "b"], "second": ["a", "a"], "notes": ["checked", "checked"]})
    assert "the labels that 'notes' gives" in remarks(fuse_votes(votes))
    assert "No other source" not in remarks(fuse_votes(votes.drop(columns="notes")))


def test_truth_that_does_not_fit_the_votes():
    votes = crowd(50, ACCURACIES).votes
    fused = fuse_votes(votes, truth={0: "other", 1: 1, 777: 2})
    assert len(fused.decisions) == 50
    assert "other" in fused.probabilities
    assert "no source gave: 'other'" in remarks(fused)
    assert "1 item that no source voted on" in remarks(fused)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"votes": [["a", "a"]]}, "only the label 'a'"),
        ({"votes": [["a", "b"]], "frame": ["a", "c"]}, "'b' is not in the frame"),
        ({"votes": [["a", "b||c"]]}, "malformed"),
        ({"votes": ["a", "b"]}, "n_items, n_sources"),
        (
            {"votes": long([("x", "s", "a", 70)], ["item", "source", "label", "confidence"])},
            "confidence is 70",
        ),
        (
            {"votes": long([("x", "s", "a"), ("x", "t", "b")], ["item", "annotator", "answer"])},
            "repeats items",
        ),
        ({"votes": long([("x", "a", "b")], ["item", "first", "gold"])}, "'gold' would be taken for a source"),
        ({"votes": [["a", "b"]], "truth": {5: "a"}}, "No item of the truth has a vote"),
        ({"votes": [["a", "b"]], "truth": ["a|b"]}, "is a set"),
        ({"votes": [["a", "b"]], "truth": pd.Series(["a", "b"], [0, 0])}, "two different truths"),
        ({"probabilities": {"s": [[2.0, 1.0]]}}, "sum to 3"),
        ({"votes": np.arange(1000)[None]}, "too many to learn from"),
        ({}, "no votes"),
    ],
)
def test_bad_input(arguments, words):
    with pytest.raises(InputError, match=words):
        fuse_votes(**arguments)


def test_real_votes_are_safe_on_every_set(data):
    gains = []
    for path in sorted((data / "votes").glob("*_truth.csv.gz")):
        votes, truth = real_votes(data, path.name.removesuffix("_truth.csv.gz"))
        gains.append(
            score(fuse_votes(votes).probabilities, truth).accuracy - score(vote_shares(votes), truth).accuracy
        )
    assert min(gains) > -0.02
    assert np.mean(gains) > 0.02
