"""What a pipeline says of itself: on the console, in index.html and in run.json."""

from dataclasses import dataclass, field
from typing import Literal

from dsfusion_jobs.reports.page import Link, Section, render


@dataclass
class StepStatus:
    """How one step went. ``result`` is its headline."""

    step: str
    job: str
    status: Literal["not reached", "ran", "unchanged", "failed"] = "not reached"
    result: str | None = None
    error: str | None = None


@dataclass
class PipelineSummary:
    """A pipeline in the terms of a ``Run``, so that the console and the page can treat both alike."""

    out: str
    subtitle: str = ""
    headline: str = ""
    job: str = "pipeline"
    report: str | None = None
    steps: list[StepStatus] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    skipped: list[dict[str, str]] = field(default_factory=list)


def index_page(summary: PipelineSummary) -> bytes:
    """A table of the steps, with a link to the report of each that has one."""
    rows = []
    for step in summary.steps:
        name = Link(step.step, f"{step.step}/report.html") if step.result else step.step
        rows.append((name, step.job, step.status, step.result or step.error))
    steps = Section("Steps", header=["step", "job", "status", "result"], rows=rows)
    return render(summary, [steps], closing=[])
