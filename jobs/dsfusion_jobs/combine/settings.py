"""The settings of ``combine``."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dsfusion_jobs.inputs.tables import WHERE_HELP
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings


class Settings(JobSettings):
    evidence: Annotated[CommaList[str], INPUT] = Field(
        min_length=1,
        description="Files, folders, globs or table:DB.NAME, with item, source, focal, mass, reliability.",
    )
    where: str | None = Field(None, min_length=1, description=WHERE_HELP)
    frame: CommaList[str] | None = Field(
        None, min_length=1, description="All possible labels. [default: those seen]"
    )
    rule: Literal[
        "dempster",
        "conjunctive",
        "disjunctive",
        "yager",
        "dubois-prade",
        "pcr5",
        "pcr6",
        "mean",
        "murphy",
        "cautious",
    ] = Field("dempster", description="The rule of combination.")
    decision: Literal["pignistic", "belief", "plausibility"] = Field(
        "pignistic", description="The score that picks a label."
    )
    abstain_below: float = Field(0.0, ge=0, le=1, description="Make no decision whose score is under this.")
    state: str | None = Field(
        None, min_length=1, description="A folder of fused evidence to add to. Made if absent."
    )
    batch: str = Field(
        "", description="A name, such as a date, that makes this run's sources new to the state."
    )
    batch_column: str | None = Field(
        None, min_length=1, description="A column, such as day, that gives each row's batch."
    )

    @model_validator(mode="after")
    def _one_way_to_name_batches(self) -> Self:
        if self.batch and self.batch_column:
            raise ValueError("--batch and --batch-column both name the batch. Give one of them")
        return self
