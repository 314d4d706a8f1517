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
    """Make the demo's input in scratch files, and run the module ``job`` on it."""
    demos = importlib.import_module(f"{__package__}.{DEMOS[run.job]}")
    make_input = getattr(demos, run.job)
    values = settings.model_dump() | make_input(run)
    job.run(run, job.Settings(**values))
    run.fingerprints.clear()  # of scratch files
