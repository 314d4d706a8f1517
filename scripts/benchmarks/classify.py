"""Accuracy and speed of classify and predict.

Parts: mfeat, templates, arrhythmia, chapter7, bootstraps, resampling, unseen, baseline, scarce, ablation, targets,
missing, speed, growth, libraries.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from imblearn.over_sampling import SMOTE
from imblearn.pipeline import make_pipeline
from scipy.stats import ttest_rel
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer, SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.tree import ExtraTreeClassifier
from threadpoolctl import threadpool_limits

from common import DATA, Measured, best_runs, choose, eegmat_manifest, measure_job, show_growth
from dsfusion_core.learning.naps.bagging import bag_trees
from dsfusion_core.learning.shared.scaling import Scaler, standardised, with_logs
from dsfusion_jobs.cli import invoke
from dsfusion_jobs.runtime.session import spark_session

FOLDER = Path(tempfile.mkdtemp())
MFEAT = ",".join(map(str, sorted(DATA.glob("tables/mfeat/*.csv"))))
ARRHYTHMIA = (
    "--table",
    DATA / "tables/arrhythmia.data",
    "--no-header",
    "--label",
    "last",
    "--min-class-rows",
    13,
)
DEEP_FROM_BASELINE = ("--group", "subject", "--split", "baseline", "--method", "deep")


def job(*arguments: object) -> dict[str, pd.DataFrame]:
    out = tempfile.mkdtemp(dir=FOLDER)
    assert invoke([*map(str, arguments), "--out", out]) == 0
    return {path.stem: pd.read_parquet(path) for path in Path(out).glob("*.parquet")} | {"path": Path(out)}


def classify(*arguments: object, show: str = "^(?!.*:)") -> dict[str, pd.DataFrame]:
    found = job("classify", "--no-save-model", *arguments)
    metrics = found["metrics"].set_index("model").filter(regex=show, axis=0)
    print(
        (100 * metrics[["accuracy", "balanced_accuracy", "balanced_accuracy_sd"]])
        .round(2)
        .join(metrics.p_against_fused.round(3))
        .to_string(),
        flush=True,
    )
    return found


@contextmanager
def session() -> Iterator[None]:
    with spark_session("local[*]", FOLDER / "spark.log"):
        yield


def features(name: str) -> Path:
    if not (FOLDER / f"{name}.parquet").exists():
        rows = [f"{path},{path.stem[:6]},{path.stem[12:]},128" for path in sorted(DATA.glob("ucddb/*.mat"))]
        (FOLDER / "ucddb.csv").write_text("\n".join(["path,subject,label,rate", *rows]))
        flags = {
            "psd": ("--sets", "psd", "--window", 3, "--step", 1),
            "eegmat": (),
            "ucddb": ("--sets", "bands,hjorth,ar,wavelet"),
        }[name]
        manifest = FOLDER / "ucddb.csv" if name == "ucddb" else eegmat_manifest(str(FOLDER))
        job("features", "--manifest", manifest, *flags)["features"].to_parquet(FOLDER / f"{name}.parquet")
    return FOLDER / f"{name}.parquet"


@session()
def mfeat() -> None:
    noise = [FOLDER / f"noise{k}.parquet" for k in range(2)]
    for k, path in enumerate(noise):
        pd.DataFrame(np.random.default_rng(k).normal(size=(2000, 50))).add_prefix("x").assign(
            digit=np.repeat(range(10), 200)
        ).to_parquet(path)
    for tables in (MFEAT, ",".join([MFEAT, *map(str, noise)])):
        metrics = classify("--table", tables, "--header", "--label", "last")["metrics"]
        print(
            "the best member, by its test rows:",
            metrics[metrics.model.str.contains(":")].iloc[0, :2].tolist(),
        )


@session()
def templates() -> None:
    classify(
        "--table", MFEAT, "--header", "--label", "last", "--members", "knn,lda,templates", show=":|fused"
    )


@session()
def arrhythmia() -> None:
    found = classify(*ARRHYTHMIA, "--method", "naps", "--repeats", 3)
    table, scores = pd.read_csv(ARRHYTHMIA[1], header=None, na_values="?"), []
    for repeat, rows in found["predictions"].query("model == 'fused'").groupby("repeat"):
        rival = make_pipeline(
            SimpleImputer(strategy="median"),
            SMOTE(random_state=repeat),
            RandomForestClassifier(300, random_state=repeat),
        )
        x, y = table.iloc[rows.row, :-1], table.iloc[rows.row, -1]
        scores.append(
            balanced_accuracy_score(y, cross_val_predict(rival, x, y, cv=PredefinedSplit(rows.fold)))
        )
    print(f"a random forest with SMOTE inside the same folds: {100 * np.mean(scores):.1f}")


@session()
def chapter7() -> None:
    """The studies of Napoli 2018, chapter 7, as docs/methods.md gives them."""
    four_classes = (*ARRHYTHMIA[:-1], 25, "--method", "naps")
    variants = ("--variant", "measured,paper,paper-once,one-against-all,six-forests")
    classify(*ARRHYTHMIA, "--method", "naps", *variants, "--rivals", "forest,autoencoder-forest")
    responses = ("--responses", "all,one-against-rest,two-against-two")
    classify(*four_classes, "--variant", "paper-once", *responses, "--rivals", "forest")


@session()
def bootstraps() -> None:
    """The committee of Li 2015, section 7.3.3, with each sampler."""
    # Seven classes of one person's state, as rare as Li's: bands of a patient's score on the day of a recording.
    table = pd.read_csv(DATA / "tables/parkinsons_updrs.data")
    table = table[table["subject#"] <= 6]
    score = table.groupby("subject#").total_UPDRS.rank(pct=True)
    bands = np.searchsorted([0.05, 0.4, 0.7, 0.85, 0.93, 0.97], score) + 1
    table.assign(label=bands).to_parquet(FOLDER / "bands.parquet")
    rows = (
        "--table",
        FOLDER / "bands.parquet",
        "--group",
        "subject#",
        "--ignore",
        "age,sex,test_time,*_UPDRS",
    )
    committee = ("--method", "committee", "--bootstrap-vote", "--members", "mlp", "--split", "shuffled")
    classify(
        *rows,
        *committee,
        "--no-balanced",
        "--resample",
        "none,over,smote,borderline,adasyn",
        show="^fused|forest",
    )


@session()
def resampling() -> None:
    flags = (
        "--no-balanced",
        "--members",
        "knn,lda,svm",
        "--resample",
        "none,under,over,smote,borderline,adasyn",
    )
    recalls = classify(*ARRHYTHMIA, *flags, show="^fused")["recalls"]
    rare = recalls[recalls.model.str.startswith("fused") & (recalls.rows < 30)]
    print("mean recall of the classes under 30 rows:", rare.groupby("model").recall.mean().round(3).to_dict())


@session()
def unseen() -> None:
    for name in ("ucddb", "eegmat"):
        classify(
            "--table",
            features(name),
            "--group",
            "subject",
            "--repeats",
            3,
            show="fused|best|forest|boosting|dempster",
        )


@session()
def baseline() -> None:
    """The defaults were chosen on the first six subjects."""
    found = classify(
        "--table", features("psd"), "--group", "subject", "--split", "baseline", "--method", "committee"
    )
    scores = 100 * found["subjects"].pivot(index="subject", columns="model", values="balanced_accuracy")
    print(
        pd.DataFrame(
            {"first six": scores[:6].mean(), "last six": scores[6:].mean(), "all": scores.mean()}
        ).round(1)
    )
    for a, b in (
        ("scenario-2", "unnormalised"),
        *((f"scenario-{k}", "scenario-1") for k in (2, 3, 4, 5)),
        ("fused", "logistic"),
    ):
        print(f"{a} against {b}: p = {ttest_rel(scores[a], scores[b]).pvalue:.4f}")


@session()
def scarce() -> None:
    found = classify("--table", features("psd"), *DEEP_FROM_BASELINE, "--scarce", "1,5")
    by_share = found["scarce"].pivot(index="model", columns="labelled_pct", values="balanced_accuracy")
    print((100 * by_share).round(1))


@session()
def ablation() -> None:
    """The network without each of its parts in turn."""
    classify("--table", features("psd"), *DEEP_FROM_BASELINE, "--ablate", "--scarce", 20)


@session()
def targets() -> None:
    """The class is whether the total score is 28 or more, about its median."""
    table = pd.read_csv(DATA / "tables/parkinsons_updrs.data")
    table.assign(label=np.where(table.total_UPDRS >= 28, "high", "low")).to_parquet(FOLDER / "voice.parquet")
    flags = ("--group", "subject#", "--ignore", "age,sex,test_time", "--targets", "motor_UPDRS,total_UPDRS")
    classify("--table", FOLDER / "voice.parquet", *flags, "--method", "deep", "--ablate", "--repeats", 2)


def speed() -> None:
    flags = ("classify", "--table", MFEAT, "--header", "--label", "last")
    eight, one, alone = best_runs(
        lambda: measure_job(*flags),
        lambda: measure_job(*flags, "--rules", "dempster"),
        lambda: measure_job(*flags, cores=1),
    )
    print(
        eight,
        one,
        alone,
        f"eight rules {eight.seconds / one.seconds:.2f}x one; two cores {alone.seconds / eight.seconds:.2f}x one",
        sep="\n",
    )


def digits_with_gaps() -> pd.DataFrame:
    """scikit-learn's digits, with a random 5% of the cells missing."""
    x, y = load_digits(return_X_y=True)
    is_missing = np.random.default_rng(0).random(x.shape) < 0.05
    return pd.DataFrame(np.where(is_missing, np.nan, x)).add_prefix("x").assign(label=y)


@session()
def missing() -> None:
    digits_with_gaps().to_parquet(FOLDER / "digits.parquet")
    for method in ("late-fusion", "naps"):
        classify("--table", FOLDER / "digits.parquet", "--method", method, show="fused|best|forest|boosting")


def growth() -> None:
    """predict, with the default model, on rows drawn from the digits."""
    table = digits_with_gaps()
    table.to_parquet(FOLDER / "digits.parquet")
    measure_job("classify", "--table", FOLDER / "digits.parquet", out=str(FOLDER / "model"))

    def on_rows(count: int) -> Measured:
        drawn = table.sample(count, replace=True, random_state=0)
        drawn.to_parquet(FOLDER / "many.parquet", index=False, row_group_size=50_000)
        measured = measure_job("predict", "--model", FOLDER / "model", "--table", FOLDER / "many.parquet")
        print(f"  {count:,} rows: {measured}", flush=True)
        return measured

    show_growth("rows", on_rows, tiny=1_000, small=1_000_000, large=3_000_000)


def cpu_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The mean CPU time of a call, after one to warm up."""
    work()
    started = time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - started) / repeats


def compare_bags() -> None:
    """25 trees that tell arrhythmia's class 10 from the rest, on 11 features, with their out-of-bag votes."""
    table = pd.read_csv(ARRHYTHMIA[1], header=None, na_values="?")
    x = table.iloc[:, :-1].to_numpy(float)
    z = Scaler.fit(x)(x)[:, :11].astype(np.float32)
    side = (table.iloc[:, -1] == 10).to_numpy(int)

    def with_libraries(smote: bool) -> None:
        random = np.random.default_rng(0)
        most = len(side) // 2 if smote else len(side)
        by_side = [np.flatnonzero(side == number) for number in (0, 1)]
        for tree in range(25):
            rows = np.concatenate([random.choice(own, min(most, len(own))) for own in by_side])
            bag = (
                SMOTE(random_state=tree).fit_resample(z[rows], side[rows]) if smote else (z[rows], side[rows])
            )
            ExtraTreeClassifier(max_features=None, random_state=tree).fit(*bag).predict(np.delete(z, rows, 0))

    for smote in (True, False):
        ours = cpu_seconds(partial(bag_trees, z, side, 2, 25, 1.0, smote, 1), 20)
        theirs = cpu_seconds(partial(with_libraries, smote))
        print(f"a bag, SMOTE {smote}: ours {1000 * ours:.1f} ms, the libraries' {1000 * theirs:.1f} ms")


def compare_imputers() -> None:
    """A fifth of the cells of mfeat's Fourier view are hidden. Even rows train, and odd rows are filled."""
    table = pd.read_csv(DATA / "tables/mfeat/mfeat-fou.csv")
    x = table.iloc[:, :-1].to_numpy(float)
    y = table.iloc[:, -1].to_numpy()
    hidden = np.random.default_rng(0).random(x.shape) < 0.2
    raw = np.where(hidden, np.nan, x)
    scaler = Scaler.fit(raw[::2])
    truth = standardised(with_logs(x, scaler.floors), scaler.mean, scaler.spread)
    z = np.where(hidden, np.nan, truth)

    def fill(imputer: object) -> tuple[np.ndarray, np.ndarray]:
        if imputer == "ours":
            fitted = Scaler.fit(raw[::2])
            return fitted(raw[::2]), fitted(raw[1::2])
        return imputer.fit_transform(z[::2]), imputer.transform(z[1::2])

    for imputer in ("ours", SimpleImputer(), KNNImputer(), IterativeImputer(max_iter=3, random_state=0)):
        train, test = fill(imputer)
        error = np.sqrt(np.square(test - truth[1::2])[hidden[1::2]].mean())
        accuracy = LogisticRegression(max_iter=300).fit(train, y[::2]).score(test, y[1::2])
        seconds = cpu_seconds(partial(fill, imputer), 1)
        print(f"{imputer}: {seconds:.3f} s, error {error:.2f} deviations, logistic regression {accuracy:.1%}")


def libraries() -> None:
    """Our trees, SMOTE and imputer against the libraries', in CPU time on one thread."""
    with threadpool_limits(1):
        compare_bags()
        compare_imputers()


if __name__ == "__main__":
    choose(
        {
            part.__name__: part
            for part in (
                mfeat,
                templates,
                arrhythmia,
                chapter7,
                bootstraps,
                resampling,
                unseen,
                baseline,
                scarce,
                ablation,
                targets,
                missing,
                speed,
                growth,
                libraries,
            )
        }
    )
