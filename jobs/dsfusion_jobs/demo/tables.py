"""Demos on the features of simulated recordings. Each gives its job's settings."""

import io
from typing import Any

import numpy as np
import pandas as pd

from dsfusion_core.features import extract
from dsfusion_jobs.demo.recordings import SITES, person
from dsfusion_jobs.runtime.run import Run

# Of the simulated recordings.
_RATE_HZ = 128
_LENGTH_S = 60

_WINDOW_S = 4


def _recording_features(seed: int, subject: int, label: str) -> pd.DataFrame:
    """One row for each window of one simulated recording."""
    *eeg, ecg = person(seed, subject, label == "work")
    starts = np.arange(0, _LENGTH_S, _WINDOW_S, dtype=float)
    columns = {
        "subject": f"person-{subject}",
        "record": f"{subject}-{label}",
        "start_s": starts,
        "end_s": starts + _WINDOW_S,
        "label": label,
    }
    for site, signal in zip(SITES, eeg, strict=True):
        for name, values in extract(signal, _RATE_HZ, ["bands"], _WINDOW_S).items():
            if "_" in name:
                columns[f"eeg__{site}__{name}"] = values
    columns["ecg__ECG__heart_rate"] = extract(ecg, _RATE_HZ, ["heart"], _WINDOW_S)["heart_rate"]
    return pd.DataFrame(columns)


def _feature_table(run: Run, subjects: range) -> str:
    """The path of a table of these simulated people, at rest and at work."""
    recordings = [
        _recording_features(run.settings.seed, subject, label)
        for subject in subjects
        for label in ("rest", "work")
    ]
    run.subtitle = "a demo on features of simulated recordings"
    return run.spool(pd.concat(recordings).to_parquet(index=False), "features.parquet").path


def compare(run: Run) -> dict[str, Any]:
    """Rest against work in ten people."""
    return {"table": _feature_table(run, range(10)), "group": "subject"}


def classify(run: Run) -> dict[str, Any]:
    """Late fusion on ten people, tested on unseen ones."""
    return {"table": _feature_table(run, range(10)), "group": "subject", "folds": 3}


def predict(run: Run) -> dict[str, Any]:
    """A model is fitted on eight people, and applied to two others."""
    # scikit-learn is slow to import, and compare does without it.
    from dsfusion_core.learning import LateFusion
    from dsfusion_core.learning.shared.views import views_by_prefix
    from dsfusion_jobs.formats.models.encoding import InputColumn, TableEncoding
    from dsfusion_jobs.formats.models.estimators import estimator_to_bytes
    from dsfusion_jobs.formats.models.stored import ModelDescription
    from dsfusion_jobs.inputs.models import save_model

    rows = pd.read_parquet(io.BytesIO(run.storage.read(_feature_table(run, range(8)))))
    features = rows.filter(like="__")
    estimator = LateFusion(["lda", "svm"]).fit(features, rows.label.to_numpy(str), rows.subject)

    header = list(rows)
    columns = [InputColumn(header.index(name)) for name in features]
    description = ModelDescription(
        method="late-fusion",
        classes=estimator.classes_.tolist(),
        label="label",
        group="subject",
        views=views_by_prefix(list(features)),
        sources=[TableEncoding("features", header, True, header.index("label"), columns)],
    )
    folder = run.scratch_path()
    save_model(run, folder, description, estimator_to_bytes(estimator))
    return {"model": folder, "table": _feature_table(run, range(8, 10))}
