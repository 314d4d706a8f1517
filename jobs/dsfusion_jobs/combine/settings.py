"""The settings of ``combine``."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dsfusion_jobs.combine.votes.layouts import Columns
from dsfusion_jobs.inputs.tables import WHERE_HELP
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings


class Settings(JobSettings):
    evidence: Annotated[CommaList[str] | None, INPUT] = Field(
        None,
        min_length=1,
        description="Tables of masses, with the columns item, source, focal, mass and, optionally, "
        "reliability. Give files, folders, globs or table:DB.NAME.",
    )
    votes: Annotated[CommaList[str] | None, INPUT] = Field(
        None,
        min_length=1,
        description="Tables of votes: the columns item, source and label, or item and one column for each "
        "source.",
    )
    probabilities: Annotated[CommaList[str] | None, INPUT] = Field(
        None,
        min_length=1,
        description="Tables of probabilities: the columns item, source and one for each label. The output of "
        "predict also serves.",
    )
    truth: Annotated[CommaList[str] | None, INPUT] = Field(
        None,
        min_length=1,
        description="Tables of item and label that give the true label of some items. They help to judge the "
        "sources and to calibrate confidence.",
    )
    coverage: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="Also give each item a set of labels that holds the true one this often, such as 0.9. It "
        "needs votes, probabilities or truth.",
    )
    abstain: CommaList[str] = Field([], description="Answers that mean 'no vote', such as -1.")
    item_column: str | None = Field(
        None, min_length=1, description="The column of items, in votes and truth. [default: item or task]"
    )
    source_column: str | None = Field(
        None, min_length=1, description="The column of sources, in votes. [default: source or worker]"
    )
    label_column: str | None = Field(
        None, min_length=1, description="The column of labels, in votes and truth. [default: label]"
    )
    confidence_column: str | None = Field(
        None, min_length=1, description="The column that says how sure each vote is. [default: confidence]"
    )
    source_columns: CommaList[str] = Field(
        [],
        description="The columns that hold votes, in a table with one column for each source. [default: all]",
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
        "pignistic",
        description="The score by which a label is chosen. pignistic shares each set's mass equally among its "
        "labels.",
    )
    abstain_below: float = Field(
        0.0, ge=0, le=1, description="Give no label to an item whose best --decision score is under this."
    )
    state: str | None = Field(
        None,
        min_length=1,
        description="A folder that keeps the evidence of earlier runs. This run adds to it, and makes it if "
        "it is absent.",
    )
    batch: str = Field(
        "",
        description="A name for this run's evidence, such as its date. With --state, a source counts once for "
        "each item and batch.",
    )
    batch_column: str | None = Field(
        None, min_length=1, description="A column, such as day, that gives each row's batch."
    )

    @property
    def sources_of_input(self) -> list[str]:
        """The paths of everything that is fused."""
        return [*(self.evidence or ()), *(self.votes or ()), *(self.probabilities or ())]

    @property
    def learns(self) -> bool:
        """Whether there is anything to learn from, apart from a saved state."""
        return bool(self.votes or self.probabilities or self.truth)

    def columns(self) -> Columns:
        """Where the votes are in their tables."""
        passed_over = (self.batch_column,) if self.batch_column else ()
        named = (self.item_column, self.source_column, self.label_column, self.confidence_column)
        return Columns(*named, tuple(self.source_columns), passed_over)

    def unwritten(self) -> dict[str, str]:
        return {} if self.learns or self.state else dict.fromkeys(("confusions", "review"), "votes")

    @model_validator(mode="after")
    def _has_input(self) -> Self:
        if not self.sources_of_input and not (self.truth and self.state):
            raise ValueError("combine needs --evidence, --votes or --probabilities")
        return self

    @model_validator(mode="after")
    def _one_way_to_name_batches(self) -> Self:
        if self.batch and self.batch_column:
            raise ValueError("--batch and --batch-column both name the batch. Give one of them")
        return self
