"""Run a job on data that needs no download."""

import importlib
from types import ModuleType

from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import JobSettings

# For each job, the module whose function of that name makes its demo. Only the one that runs is imported.
DEMOS = {
    "match": "templates",
    "robustness": "templates",
    "combine": "templates",
    "qrs": "recordings",
    "simulate": "recordings",
    "features": "recordings",
    "compare": "tables",
    "classify": "tables",
    "predict": "tables",
}


class Settings(JobSettings):
    pass


def run(run: Run, settings: Settings, job: ModuleType) -> None:
    prepare = getattr(importlib.import_module(f"{__package__}.{DEMOS[run.job]}"), run.job)
    job.run(run, job.Settings(**settings.model_dump(), **prepare(run)))
    run.fingerprints.clear()  # of scratch files
