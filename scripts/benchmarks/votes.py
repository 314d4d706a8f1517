"""combine on votes. Parts: real, rivals, classifiers, simulated, attacks, core, spark.

``rivals``, ``classifiers`` and ``core`` need crowd-kit, which the dev extras leave out for its size.
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from common import DATA, best_time, choose, measure_job
from dsfusion_core.belief import fuse_votes

sys.path.append(str(Path(__file__).resolve().parents[2] / "tests"))
from support.votes import crowd, real_votes, score, vote_shares

CROWDS = ("adult", "bird", "cf", "cf_amt", "dog", "tweets", "web", "zc_in", "zc_us")
SETS = (*CROWDS, "llm_relevance_a", "lf_chemprot", "lf_questions", "lf_youtube")
_TRUTH_SHARE = 0.05
_DRAWS = 5


def _show(rows: dict[str, dict[str, tuple]]) -> None:
    table = pd.concat(
        {name: pd.DataFrame(own, ["right", "error", "Brier"]).unstack() for name, own in rows.items()}, axis=1
    ).T
    table.loc["mean"] = table.mean()
    if CROWDS[0] in rows:
        table.loc["crowds"] = table.loc[list(CROWDS)].mean()
    print(table.round(4).to_string(), flush=True)


def _with_some_truth(votes: pd.DataFrame, truth: pd.Series) -> tuple:
    """Scored on the items whose truth was not given."""
    scores = []
    for draw in range(_DRAWS):
        given = truth.sample(frac=_TRUTH_SHARE, random_state=draw)
        scores.append(score(fuse_votes(votes, truth=given).probabilities, truth.drop(given.index)))
    return tuple(np.mean(scores, axis=0))


def real() -> None:
    rows = {}
    for name in SETS:
        votes, truth = real_votes(DATA, name)
        rows[name] = {
            "majority": score(vote_shares(votes), truth),
            "no truth": score(fuse_votes(votes).probabilities, truth),
            "5% of it": _with_some_truth(votes, truth),
        }
    _show(rows)


def classifiers() -> None:
    """Real classifiers, which no constant was chosen on: three on each view of Multiple Features, from few rows."""
    views = {path.stem: pd.read_csv(path).to_numpy() for path in sorted(DATA.glob("tables/mfeat/*.csv"))}
    labels = next(iter(views.values()))[:, -1].astype(int)
    members = {"lda": LinearDiscriminantAnalysis(), "knn": KNeighborsClassifier(3), "bayes": GaussianNB()}
    rows = {}
    for n_each in (5, 30):
        is_training = np.arange(len(labels)) % 200 < n_each
        truth = pd.Series(labels[~is_training])
        chances = {}
        for view, table in views.items():
            values = scale(table[:, :-1])
            for name, member in members.items():
                member.fit(values[is_training], labels[is_training])
                chances[f"{view} {name}"] = member.predict_proba(values[~is_training])
        votes = pd.DataFrame({name: own.argmax(axis=1) for name, own in chances.items()})
        long_votes = votes.melt(var_name="source", value_name="label", ignore_index=False).reset_index(
            names="item"
        )
        rows[f"{n_each} rows a class"] = {
            "majority": score(vote_shares(long_votes), truth),
            **_rival_scores(long_votes, truth),
            "votes": score(fuse_votes(votes).probabilities, truth),
            "mean": score(pd.DataFrame(np.mean(list(chances.values()), axis=0)).rename(columns=str), truth),
            "probabilities": score(fuse_votes(probabilities=chances).probabilities, truth),
        }
    _show(rows)


def _for_crowd_kit(votes: pd.DataFrame) -> pd.DataFrame:
    return votes.rename(columns={"item": "task", "source": "worker"})


def _rival_scores(votes: pd.DataFrame, truth: pd.Series) -> dict[str, tuple]:
    from crowdkit.aggregation import MACE, DawidSkene

    warnings.simplefilter("ignore")
    methods = {"Dawid-Skene": DawidSkene(), "MACE": MACE()}
    return {
        title: score(method.fit_predict_proba(_for_crowd_kit(votes)).rename(columns=str), truth)
        for title, method in methods.items()
    }


def rivals() -> None:
    _show({name: _rival_scores(*real_votes(DATA, name)) for name in SETS})


def simulated() -> None:
    """Independent sources, five draws of each design."""
    designs = [
        (5000, 10, 10, 2, False),
        (5000, 5, 5, 3, True),
        (5000, 3, 3, 2, False),
        (5000, 50, 5, 4, True),
        (5000, 300, 3, 2, False),
        (2000, 100, 7, 5, True),
        (10_000, 20, 4, 12, False),
    ]
    for n_items, n_sources, per_item, n_labels, uneven in designs:
        found = []
        for seed in range(100, 105):
            accuracies = np.random.default_rng(seed).uniform(0.1 + 0.9 / n_labels, 0.92, n_sources)
            made = crowd(n_items, accuracies, per_item, n_labels, seed, uneven)
            fused = fuse_votes(made.votes)
            sources = fused.sources.set_index("source").sort_index()
            inside = (sources.accuracy_low <= made.accuracies) & (made.accuracies <= sources.accuracy_high)
            best = score(made.best_possible(), made.truth)
            flagged = sources.copying | sources.contrary
            found.append(
                [*score(fused.probabilities, made.truth)[:2], *best[:2], inside.mean(), flagged.mean()]
            )
        print(
            f"{n_items:,} items, {per_item} of {n_sources} sources, {n_labels} labels: "
            "right {:.3f}, error {:.3f} (with the true confusions {:.3f}, {:.3f}); inside {:.2f}; flagged {:.3f}".format(
                *np.mean(found, axis=0)
            )
        )


def attacks() -> None:
    votes, truth = real_votes(DATA, "dog")
    is_right = votes.label == truth[votes.item].to_numpy()
    accuracies = is_right.groupby(votes.source).agg(["mean", "size"])
    cases = {"as it is": []}
    for least in (1, 20, 100):
        worst = votes[votes.source == accuracies[accuracies["size"] >= least]["mean"].idxmin()]
        cases[f"the worst with {least} votes or more ({len(worst)}), copied"] = [
            worst.assign(source=-k) for k in range(1, 21)
        ]
    random = np.random.default_rng(0)
    cases["the last, with a tenth of each copy random"] = [
        worst.assign(
            source=-k,
            label=worst.label.where(random.random(len(worst)) > 0.1, random.integers(4, size=len(worst))),
        )
        for k in range(1, 21)
    ]
    for n_items in (74, len(truth)):
        cases[f"50 random sources of {n_items} votes"] = [
            pd.DataFrame(
                {
                    "item": truth.sample(n_items, random_state=k).index,
                    "source": -k,
                    "label": random.integers(4, size=n_items),
                }
            )
            for k in range(1, 51)
        ]
    for title, added in cases.items():
        together = pd.concat([votes, *added])
        fused = fuse_votes(together)
        ours = score(fused.probabilities, truth)
        print(
            f"{title}: {ours.accuracy:.1%}, error {ours.calibration_error:.3f} (majority "
            f"{score(vote_shares(together), truth).accuracy:.1%}); {fused.sources[['copying', 'random']].sum().to_dict()}"
        )


def _many_votes(n_votes: int, seed: int = 0) -> pd.DataFrame:
    accuracies = np.random.default_rng(0).uniform(0.4, 0.9, 1000)
    return crowd(n_votes // 5, accuracies, 5, 4, seed).votes


def core() -> None:
    from crowdkit.aggregation import DawidSkene

    votes = _many_votes(2_000_000)
    with threadpool_limits(1):
        fuse_votes(votes.head(1000))
        ours = best_time(partial(fuse_votes, votes))
        rival = DawidSkene()
        theirs = best_time(partial(rival.fit_predict_proba, _for_crowd_kit(votes)), 2)
    print(
        f"{ours:.2f} s; Dawid-Skene {theirs:.1f} s in {len(rival.loss_history_)} rounds: {theirs / ours:.1f} times"
    )


def spark() -> None:
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for n_files in (5, 50):
            for number in range(n_files):
                votes = _many_votes(1_000_000, number)
                votes.assign(item=votes.item + number * len(votes)).to_parquet(f"{folder}/{number}.parquet")
            runs.append(measure_job("combine", "--votes", folder))
            print(f"{n_files} million votes: {runs[-1]}", flush=True)
        print(runs[1].against(runs[0]))


if __name__ == "__main__":
    choose(
        {
            "real": real,
            "rivals": rivals,
            "classifiers": classifiers,
            "simulated": simulated,
            "attacks": attacks,
            "core": core,
            "spark": spark,
        }
    )
