"""Try a job on built-in or simulated data, with nothing to download. The default is match."""

import importlib
from types import ModuleType

from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import JobSettings

# For each demo, the module whose function of that name makes its demo. Only the one that runs is imported.
DEMOS = {
    "match": "templates",
    "robustness": "templates",
    "combine": "templates",
    "votes": "votes",
    "qrs": "recordings",
    "simulate": "recordings",
    "features": "recordings",
    "compare": "tables",
    "classify": "tables",
    "predict": "tables",
}
_JOB_OF_DEMO = {"votes": "combine"}  # the others are named after their jobs


def job_of(demo: str) -> str:
    """The job that a demo runs."""
    return _JOB_OF_DEMO.get(demo, demo)


class Settings(JobSettings):
    pass


def run(run: Run, settings: Settings, demo: str, job: ModuleType) -> None:
    """Make the demo's input in scratch files, and run the module ``job`` on it."""
    demos = importlib.import_module(f"{__package__}.{DEMOS[demo]}")
    make_input = getattr(demos, demo)
    values = settings.model_dump() | make_input(run)
    job.run(run, job.Settings(**values))
    # These name scratch files.
    run.fingerprints.clear()
    run.accounts.clear()
