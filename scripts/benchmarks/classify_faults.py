"""How classify and predict hold up when a sensor breaks, and when subjects leak.

Parts: three, six, methods, untried, stuck, channel, signatures. Every fault is simulated.
"""

import sys
from collections.abc import Callable
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import balanced_accuracy_score

from classify import FOLDER, features, job, session
from common import DATA, choose
from dsfusion_core.features import extract
from dsfusion_core.learning import NAPS, Committee, DeepFeatures, LateFusion
from dsfusion_core.learning.late_fusion.members import DEFAULT_MEMBERS
from dsfusion_core.learning.shared.baselines import Baseline
from dsfusion_core.learning.shared.folds import in_first_share
from dsfusion_core.learning.shared.verdict import Verdict
from dsfusion_core.statistics.calibration import Reliability

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from support.subjects import signatures as simulated_subjects

THREE_VIEWS = ("fou", "kar", "zer")
OTHER_THREE_VIEWS = ("fac", "mor", "pix")
SIX_VIEWS = ("fac", "fou", "kar", "mor", "pix", "zer")
MEMBERS = ("lda", "knn", "svm")
MOST_POINTS_LOST = 1.5  # against the view's absence; this and the next are what we aim for
MOST_CALIBRATION_ERROR = 0.05
EEG_RATE_HZ = 500
NOISE_DEVIATIONS_UV = (10, 30, 300)  # about as loud as the EEG; as loud within its bins; and far louder

# The training rows and the test rows, each with its column ``label``.
Split = tuple[pd.DataFrame, pd.DataFrame]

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
FURTHER_FAULTS: dict[str, Fault] = {
    "negated": lambda x, spread, random: -x,
    "shuffled columns": lambda x, spread, random: x[:, random.permutation(x.shape[1])],
    "shifted by a column": lambda x, spread, random: np.roll(x, 1, axis=1),
    "offset by -2": lambda x, spread, random: x - 2 * spread,
    "times 3": lambda x, spread, random: 3 * x,
    "spikes": lambda x, spread, random: x + 20 * spread * (random.random(x.shape) < 0.1),
    "half zeroed": lambda x, spread, random: x * (np.arange(x.shape[1]) % 2),
    "shuffled rows": lambda x, spread, random: random.permutation(x),
}
# Nothing was chosen or changed with these in sight.
UNTRIED_FAULTS: dict[str, Fault] = {
    "saturated": lambda x, spread, random: np.minimum(x, np.quantile(x, 0.25, axis=0)),
    "rectified": lambda x, spread, random: np.abs(x - x.mean(axis=0)),
    "squared": lambda x, spread, random: x**2,
    "coarse": lambda x, spread, random: 4 * spread * np.round(x / (4 * spread + 1e-9)),
    "drifting": lambda x, spread, random: x + spread * random.uniform(0, 4, (len(x), 1)),
    "unsteady gain": lambda x, spread, random: x * random.lognormal(0, 1, (len(x), 1)),
    "sorted in each row": lambda x, spread, random: np.sort(x, axis=1),
    "crosstalk": lambda x, spread, random: (x + random.permutation(x)) / 2,
}


def split_at_random(table: pd.DataFrame) -> Split:
    """A random 60% to train on, and the rest to test."""
    is_training = np.random.default_rng(2024).random(len(table)) < 0.6
    return table[is_training], table[~is_training]


def multiple_features(views: tuple[str, ...]) -> Split:
    tables = [pd.read_csv(DATA / f"tables/mfeat/mfeat-{view}.csv") for view in views]
    named = [
        table.iloc[:, :-1].astype(float).add_prefix(f"{view}__")
        for view, table in zip(views, tables, strict=True)
    ]
    return split_at_random(pd.concat([*named, tables[0].iloc[:, -1].rename("label")], axis=1))


def digits_in_strips() -> Split:
    """scikit-learn's digits of 8 x 8 pixels, in which every two rows of pixels are a view."""
    x, y = load_digits(return_X_y=True)
    names = [f"strip{pixel // 16}__{pixel}" for pixel in range(x.shape[1])]
    return split_at_random(pd.DataFrame(x, columns=names).assign(label=y))


def scored(scores: np.ndarray, y: np.ndarray) -> dict[str, float]:
    is_right = scores.argmax(axis=1) == y
    return {
        "right": 100 * is_right.mean(),
        "calibration": Reliability.of(scores.max(axis=1), is_right).error,
        "coverage": 100 * Verdict(scores).prediction_sets(0.95)[np.arange(len(y)), y].mean(),
    }


def try_faults(
    model: object, split: Split, faults: dict[str, Fault] = FAULTS | FURTHER_FAULTS
) -> pd.DataFrame:
    """A row for each view and fault, with how far its accuracy is under that of the view's absence."""
    train, test = split
    model.fit(train.filter(like="__"), train.label)
    whole, y = test.filter(like="__"), test.label.to_numpy()
    rows = [{"fault": "none", "view": "", **scored(model.predict_proba(whole), y)}]
    for view in dict.fromkeys(name.partition("__")[0] for name in whole):
        columns = list(whole.filter(like=f"{view}__"))
        absent = {"absent": lambda x, spread, random: x * np.nan}
        for name, fault in (absent | faults).items():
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
    print(table.groupby("fault", sort=False).agg(worst).round(3).to_string())
    misses = table[(table.under_absent > MOST_POINTS_LOST) | (table.calibration > MOST_CALIBRATION_ERROR)]
    print(
        f"{len(misses)} of {len(table)} cases go over a limit:",
        misses.round(3).to_string(),
        sep="\n",
        flush=True,
    )


def three() -> None:
    for chosen in (THREE_VIEWS, OTHER_THREE_VIEWS):
        model, split = LateFusion(MEMBERS), multiple_features(chosen)
        show_worst(f"The views {chosen}", try_faults(model, split))
        discounts = model.answer(split[1].filter(like="__").to_numpy()).discounts
        print(
            f"Healthy views discounted in part: {np.mean(discounts > 0):.1%}; wholly: {np.mean(discounts == 1):.1%}"
        )


def six() -> None:
    models = {
        "fused": LateFusion(),
        "forest": Baseline("forest"),
        "boosting": Baseline("boosting"),
        "boosting, scikit-learn's defaults": HistGradientBoostingClassifier(random_state=0),
    }
    for name, model in models.items():
        table = try_faults(model, multiple_features(SIX_VIEWS))
        if name == "fused":
            show_worst("Six views", table)
        means = [table[table.fault.isin(kinds)].right.mean() for kinds in (["none"], FAULTS, FURTHER_FAULTS)]
        print(f"{name}: whole, faults, further faults:", np.round(means, 1), flush=True)

    _, test = multiple_features(SIX_VIEWS)
    pairs = []
    for first, second in combinations(SIX_VIEWS, 2):
        x = test.filter(like="__").assign(**dict.fromkeys(test.filter(regex=f"^({first}|{second})"), 0.0))
        pairs.append(scored(models["fused"].predict_proba(x), test.label.to_numpy()))
    print("Two views zeroed:", pd.DataFrame(pairs).agg(["min", "max"]).round(3).to_dict())


def methods() -> None:
    for model in (NAPS(), DeepFeatures()):
        show_worst(f"{model} on three views", try_faults(model, multiple_features(THREE_VIEWS)))


def untried() -> None:
    """Faults that shaped no part of the checks, and then a table that shaped none."""
    for title, members, split, faults in (
        ("Three views", MEMBERS, multiple_features(THREE_VIEWS), UNTRIED_FAULTS),
        ("Six views", DEFAULT_MEMBERS, multiple_features(SIX_VIEWS), UNTRIED_FAULTS),
        ("Strips of digits", DEFAULT_MEMBERS, digits_in_strips(), FAULTS),
    ):
        models = {
            "fused": LateFusion(members),
            "forest": Baseline("forest"),
            "boosting": Baseline("boosting"),
        }
        tables = {name: try_faults(model, split, faults) for name, model in models.items()}
        show_worst(title, tables["fused"])
        for name, table in tables.items():
            print(
                f"{name}: whole {table.right[0]:.1f}, faults {table[table.fault.isin(faults)].right.mean():.1f}"
            )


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


def bins_of_noise(deviation: float, n_rows: int, random: np.random.Generator) -> np.ndarray:
    """The 1 Hz bins of a channel that holds only white noise, in windows of 3 s every 1 s."""
    noise = random.normal(0, deviation, (n_rows + 2) * EEG_RATE_HZ)
    return pd.DataFrame(extract(noise, EEG_RATE_HZ, ["psd"], 3, 1)).filter(like="psd_").to_numpy()


@session()
def channel() -> None:
    """After each person's baseline, each channel in turn is replaced by white noise of some deviations, in uV."""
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
        cases = list(product(channels.unique(), NOISE_DEVIATIONS_UV))
        copies = [test.copy() for _ in cases]
        for broken, (name, deviation) in zip(copies, cases, strict=True):
            broken.loc[:, channels == name] = bins_of_noise(deviation, len(test), random)
        predicted = model.predict(pd.concat([test, *copies])).reshape(-1, len(test))
        whole, *scores = (100 * balanced_accuracy_score(truth, own) for own in predicted)
        rows += [(subject, *case, whole, whole - score) for case, score in zip(cases, scores, strict=True)]

    found = pd.DataFrame(rows, columns=["subject", "channel", "deviation", "whole", "loss"])
    print(f"whole: {found.whole.mean():.1f}. The loss in points, by the deviation of the noise:")
    losses = {
        "mean": found.groupby("deviation").loss.mean(),
        "last six": found[found.subject.isin(found.subject.unique()[6:])].groupby("deviation").loss.mean(),
        "worst channel": found.pivot_table("loss", "channel", "deviation").max(),
        "worst subject": found.pivot_table("loss", "subject", "deviation").max(),
    }
    print(pd.DataFrame(losses).round(2))
    print("by channel:", found.groupby("channel").loss.mean().round(1).to_dict())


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
    choose({part.__name__: part for part in (three, six, methods, untried, stuck, channel, signatures)})
