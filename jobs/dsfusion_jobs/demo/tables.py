"""Demos on the features of simulated recordings."""

import io
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from dsfusion_core.features import extract
from dsfusion_jobs.demo.recordings import SITES, person
from dsfusion_jobs.runtime.run import Run


def _table(run: Run, subjects: range) -> str:
    parts, starts = [], np.arange(0, 60, 4.0)
    for subject, label in product(subjects, ("rest", "work")):
        *eeg, ecg = person(run.settings.seed, subject, label == "work")
        columns = {
            "subject": f"person-{subject}",
            "record": f"{subject}-{label}",
            "start_s": starts,
            "end_s": starts + 4,
            "label": label,
        }
        for site, signal in zip(SITES, eeg, strict=True):
            columns |= {
                f"eeg__{site}__{name}": values
                for name, values in extract(signal, 128, ["bands"], 4).items()
                if "_" in name
            }
        parts.append(
            pd.DataFrame(columns | {"ecg__ECG__heart_rate": extract(ecg, 128, ["heart"], 4)["heart_rate"]})
        )
    run.subtitle = "a demo on features of simulated recordings"
    return run.spool(pd.concat(parts).to_parquet(index=False), "features.parquet").path


def compare(run: Run) -> dict[str, Any]:
    return {"table": _table(run, range(10)), "group": "subject"}


def classify(run: Run) -> dict[str, Any]:
    return {"table": _table(run, range(10)), "group": "subject", "folds": 3}


def predict(run: Run) -> dict[str, Any]:
    """A model is fitted on eight people, and applied to two others."""
    from dsfusion_core.learning import LateFusion
    from dsfusion_core.learning.base import views_by_prefix
    from dsfusion_jobs.formats.models.encoding import Source
    from dsfusion_jobs.formats.models.stored import dumps, save_model

    rows = pd.read_parquet(io.BytesIO(run.storage.read(_table(run, range(8)))))
    header, features = list(rows), rows.filter(like="__")
    estimator = LateFusion(["lda", "svm"]).fit(features, rows.label.to_numpy(str), rows.subject)
    source = Source(
        "features", header, True, header.index("label"), [(header.index(name), None) for name in features]
    )
    description = {
        "method": "late-fusion",
        "label": "label",
        "group": "subject",
        "views": views_by_prefix(list(features)),
    }
    save_model(run, folder := run.scratch_path(), dumps(estimator), description, [source])
    return {"model": folder, "table": _table(run, range(8, 10))}
