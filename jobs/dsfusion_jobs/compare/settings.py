"""The settings of ``compare``."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from dsfusion_jobs.compare.design import ComparisonOptions
from dsfusion_jobs.inputs.tables import WHERE_HELP
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings


class ComparisonSettings(BaseModel):
    """What to compare, apart from where the table is: the keywords of ``compare_features``."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    label: str = Field("label", description="The column of conditions, by name or position.")
    group: str | None = Field(
        None, description="The column of subjects. Each subject then counts once, by its means."
    )
    conditions: CommaList[str] | None = Field(
        None,
        min_length=2,
        description="The labels to compare. Effects are the second less the first. [default: all, sorted]",
    )
    test: CommaList[Literal["t", "wilcoxon", "anova"]] | None = Field(
        None, min_length=1, description="t, wilcoxon or anova. [default: t for two conditions, else anova]"
    )
    normalise: bool = Field(False, description="Standardise each feature within each subject first.")
    top: int | None = Field(
        None,
        ge=1,
        description="How many of each subject's best features count toward top_share. [default: a tenth of them]",
    )
    columns: CommaList[str] | None = Field(
        None, description="The features to use; * matches anything. [default: all]"
    )
    ignore: CommaList[str] = Field([], description="Columns that are not features.")

    def options(self) -> ComparisonOptions:
        """These settings as the record that the comparison takes."""
        return ComparisonOptions(
            label=self.label,
            group=self.group,
            conditions=self.conditions,
            tests=self.test or (),
            normalise=self.normalise,
            top=self.top,
            columns=self.columns,
            ignore=self.ignore,
        )


class Settings(ComparisonSettings, JobSettings):
    """What to compare, and in which table."""

    table: Annotated[str, INPUT] = Field(description="A table of features, such as the features job writes.")
    where: str | None = Field(None, min_length=1, description=WHERE_HELP)
    header: bool | None = Field(
        None, description="Whether the table has a header row. Needed if its first row is numbers."
    )
    alpha: float = Field(
        0.05, gt=0, lt=1, description="The false discovery rate at which a feature counts as different."
    )
