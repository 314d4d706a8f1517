"""How classify and predict hold up when a sensor breaks, and when subjects leak.

Parts: views, methods, stuck, channel, signatures. Every fault is simulated.
"""

import sys
from collections.abc import Callable
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import balanced_accuracy_score

from classify import FOLDER, features, job, session
from common import DATA, choose
from dsfusion_core.learning import NAPS, Committee, DeepFeatures, LateFusion
from dsfusion_core.learning.shared.baselines import Baseline
from dsfusion_core.learning.shared.folds import in_first_share
from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_core.statistics.calibration import Reliability

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.subjects import signatures as simulated_subjects

THREE_VIEWS = ("fou", "kar", "zer")
SIX_VIEWS = ("fac", "fou", "kar", "mor", "pix", "zer")
MEMBERS = ("lda", "knn", "svm")

# Each takes a view's test values, its training deviations, and a generator.
Fault = Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]
FAULTS: dict[str, Fault] = {
    "zeroed": lambda x, spread, random: 0 * x,
    "noisy": lambda x, spread, random: x + 4 * spread * random.normal(size=x.shape),
    "offset": lambda x, spread, random: x + 3 * spread,
    "times 1000": lambda x, spread, random: 1000 * x,
    "times 0.1": lambda x, spread, random: x / 10,
    "reversed": lambda x, spread, random: x[:, ::-1],
}
# No limit was chosen with these, though their first results led to the overruling of a contradicted view.
HELD_OUT_FAULTS: dict[str, Fault] = {
    "negated": lambda x, spread, random: -x,
    "shuffled columns": lambda x, spread, random: x[:, random.permutation(x.shape[1])],
    "shifted by a column": lambda x, spread, random: np.roll(x, 1, axis=1),
    "offset by -2": lambda x, spread, random: x - 2 * spread,
    "times 3": lambda x, spread, random: 3 * x,
    "spikes": lambda x, spread, random: x + 20 * spread * (random.random(x.shape) < 0.1),
    "half zeroed": lambda x, spread, random: x * (np.arange(x.shape[1]) % 2),
    "shuffled rows": lambda x, spread, random: random.permutation(x),
}


def multiple_features(views: tuple[str, ...]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A random 60% to train on and the rest to test, each with its column ``label``."""
    tables = [pd.read_csv(DATA / f"tables/mfeat/mfeat-{view}.csv") for view in views]
    named = [
        table.iloc[:, :-1].astype(float).add_prefix(f"{view}__")
        for view, table in zip(views, tables, strict=True)
    ]
    table = pd.concat([*named, tables[0].iloc[:, -1].rename("label")], axis=1)
    is_training = np.random.default_rng(2024).random(len(table)) < 0.6
    return table[is_training], table[~is_training]


def scored(scores: np.ndarray, y: np.ndarray) -> dict[str, float]:
    is_right = scores.argmax(axis=1) == y
    return {
        "right": 100 * is_right.mean(),
        "calibration": Reliability.of(scores.max(axis=1), is_right).error,
        "coverage": 100 * Verdict(scores).prediction_sets(0.95)[np.arange(len(y)), y].mean(),
    }


def try_faults(model: object, views: tuple[str, ...]) -> pd.DataFrame:
    """A row for each view and fault, with how far its accuracy is under that of the view's absence."""
    train, test = multiple_features(views)
    model.fit(train.filter(like="__"), train.label)
    whole, y = test.filter(like="__"), test.label.to_numpy()
    rows = [{"fault": "none", "view": "", **scored(model.predict_proba(whole), y)}]
    for view in views:
        columns = list(whole.filter(like=f"{view}__"))
        absent = {"absent": lambda x, spread, random: x * np.nan}
        for name, fault in (absent | FAULTS | HELD_OUT_FAULTS).items():
            x = whole.copy()
            x[columns] = fault(
                x[columns].to_numpy(), train[columns].std().to_numpy(), np.random.default_rng(1)
            )
            rows.append({"fault": name, "view": view, **scored(model.predict_proba(x), y)})
    table = pd.DataFrame(rows)
    of_absence = table[table.fault == "absent"].set_index("view").right
    return table.assign(under_absent=table["view"].map(of_absence) - table.right)


def show_worst(title: str, table: pd.DataFrame) -> None:
    worst = {"right": "mean", "under_absent": "max", "calibration": "max", "coverage": "min"}
    print(f"\n{title}: the mean accuracy over the views, and the worst view by each other measure")
    print(table.groupby("fault", sort=False).agg(worst).round(3).to_string(), flush=True)


def views() -> None:
    show_worst("Three views", try_faults(LateFusion(MEMBERS), THREE_VIEWS))
    models = {
        "fused": LateFusion(),
        "forest": Baseline("forest"),
        "boosting": Baseline("boosting"),
        "boosting, scikit-learn's defaults": HistGradientBoostingClassifier(random_state=0),
    }
    for name, model in models.items():
        table = try_faults(model, SIX_VIEWS)
        if name == "fused":
            show_worst("Six views", table)
        means = [table[table.fault.isin(kinds)].right.mean() for kinds in (["none"], FAULTS, HELD_OUT_FAULTS)]
        print(f"{name}: whole, faults, held-out faults:", np.round(means, 1), flush=True)

    _, test = multiple_features(SIX_VIEWS)
    pairs = []
    for first, second in combinations(SIX_VIEWS, 2):
        x = test.filter(like="__").assign(**dict.fromkeys(test.filter(regex=f"^({first}|{second})"), 0.0))
        pairs.append(scored(models["fused"].predict_proba(x), test.label.to_numpy()))
    print("Two views zeroed:", pd.DataFrame(pairs).agg(["min", "max"]).round(3).to_dict())


def methods() -> None:
    for model in (NAPS(), DeepFeatures()):
        show_worst(f"{model} on three views", try_faults(model, THREE_VIEWS))


@session()
def stuck() -> None:
    train, test = multiple_features(THREE_VIEWS)
    train.to_parquet(FOLDER / "train.parquet", index=False)
    flags = ("--members", ",".join(MEMBERS), "--folds", 2, "--rivals", "forest")
    model = job("classify", "--table", FOLDER / "train.parquet", *flags)["path"]
    for view in THREE_VIEWS:
        columns = list(test.filter(like=f"{view}__"))
        for name, values in (("absent", np.nan), ("stuck", test[columns].iloc[0].to_numpy())):
            table = test.copy()
            table[columns] = np.broadcast_to(values, (len(test), len(columns)))
            table.to_parquet(FOLDER / "test.parquet", index=False)
            rows = job("predict", "--model", model, "--table", FOLDER / "test.parquet")["predictions"]
            print(view, name, scored(np.vstack(rows.scores), test.label.to_numpy()), flush=True)


@session()
def channel() -> None:
    """Each channel in turn gets the 1 Hz bins of white noise, as loud as it was and ten times as loud."""
    table = pd.read_parquet(features("psd"))
    x, y = table.filter(like="__").astype(float), table.label.to_numpy(str)
    pool = Committee().fit(x, y, table.subject)
    channels = x.columns.str.rpartition("__").get_level_values(0)
    random = np.random.default_rng(0)
    rows = []
    for subject, own in table.groupby("subject").indices.items():
        in_baseline = in_first_share(0.2, y[own])
        model = pool.adapt(x.iloc[own[in_baseline]], y[own[in_baseline]], subject)
        test, truth = x.iloc[own[~in_baseline]], y[own[~in_baseline]]
        rows.append((subject, "whole", balanced_accuracy_score(truth, model.predict(test))))
        for name in channels.unique():
            for loudness in (1, 10):
                broken = test.copy()
                values = test.loc[:, channels == name].to_numpy()
                # A bin of white noise's spectrum has a gamma distribution.
                broken.loc[:, channels == name] = (
                    loudness**2 * values.mean() * random.gamma(4, 1 / 4, values.shape)
                )
                rows.append(
                    (subject, f"noise x{loudness}", balanced_accuracy_score(truth, model.predict(broken)))
                )
    scores = 100 * pd.DataFrame(rows, columns=["subject", "fault", "score"]).pivot_table(
        "score", "subject", "fault"
    )
    print(
        pd.DataFrame(
            {"first six": scores[:6].mean(), "last six": scores[6:].mean(), "all": scores.mean()}
        ).round(1)
    )


def signatures() -> None:
    """The share of answers over 0.9 for new subjects, in 20 simulated studies of each size."""
    for model in (LateFusion(), NAPS(), Committee(), DeepFeatures(steps=400)):
        for n_subjects in (2, 3, 8):
            shares = []
            for seed in range(1000, 1020):
                training = simulated_subjects(n_subjects, seed, strength=(1, 3)[seed % 2])
                new, _, _ = simulated_subjects(30, seed + 500, rows=5, strength=(1, 3)[seed % 2])
                shares.append(np.mean(clone(model).fit(*training).predict_proba(new).max(axis=1) > 0.9))
            print(
                f"{model}, {n_subjects} subjects: mean {np.mean(shares):.1%}, worst {max(shares):.1%}",
                flush=True,
            )


if __name__ == "__main__":
    choose({part.__name__: part for part in (views, methods, stuck, channel, signatures)})
