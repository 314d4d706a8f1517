"""The settings of predict."""

from typing import Annotated

from pydantic import Field

from dsfusion_jobs.formats.models.scores import ABSTAIN_HELP, COVERAGE_HELP
from dsfusion_jobs.inputs.tables import WHERE_HELP
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings


class Settings(JobSettings):
    model: Annotated[str, INPUT] = Field(description="The folder that classify wrote.")
    table: Annotated[CommaList[str], INPUT] = Field(
        min_length=1, description="The rows to predict; several tables if the model was trained on several."
    )
    where: str | None = Field(None, min_length=1, description=WHERE_HELP)
    baseline: Annotated[CommaList[str] | None, INPUT] = Field(
        None, description="Labelled rows of new people, to fit a committee to each."
    )
    coverage: float | None = Field(None, gt=0, lt=1, description=COVERAGE_HELP)
    abstain_below: float = Field(0.0, ge=0, le=1, description=ABSTAIN_HELP)
    header: bool | None = Field(
        None, description="Whether the table has a header row. [default: as in training]"
    )
