"""The settings of ``match``."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from dsfusion_core.matching.invariance import TRAITS, Invariance
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS
from dsfusion_jobs.match.reading import TemplateFiles
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings

Trait = Literal["position", "size", "aspect", "turn", "polarity", "light", "colour"]


class TemplateSettings(JobSettings):
    """The inputs of the jobs that match templates."""

    templates: Annotated[str, INPUT] = Field(
        description="Labelled examples: an image folder, ZIP, IDX, NPZ, or a manifest of path, label, source."
    )
    candidates: Annotated[str | None, INPUT] = Field(
        None, description="What to match, in any of those forms."
    )
    template_labels: Annotated[str | None, INPUT] = Field(None, description="Labels as IDX, NPY or a table.")
    candidate_labels: Annotated[str | None, INPUT] = Field(
        None, description="True labels, only to score with."
    )
    holdout: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="In place of --candidates: match this last share of the templates' sources.",
    )
    layout: Literal["auto", "class", "source"] = Field("auto", description="What each folder of images is.")
    size: str | None = Field(
        None,
        pattern=r"^[1-9]\d*x[1-9]\d*$",
        description="Resize images to WIDTHxHEIGHT. [default: the commonest]",
    )

    matters: CommaList[Trait] = Field(
        [],
        description=f"Traits that tell the classes apart, among {', '.join(TRAITS)}. [default: decided from the templates]",
    )
    ignore: CommaList[Trait] = Field(
        [], description="Traits that must not count, whatever the templates suggest."
    )

    def invariance(self) -> Invariance:
        """What the user has said of the traits."""
        return Invariance.of(self.matters, self.ignore)

    @model_validator(mode="after")
    def _has_candidates(self) -> Self:
        if (self.candidates is None) == (self.holdout is None):
            raise ValueError(
                "Give either --candidates, or --holdout 0.2 to match some templates against the rest"
            )
        if self.holdout and self.candidate_labels:
            raise ValueError("--holdout takes its labels from the templates; leave --candidate-labels out")
        return self

    def files(self, as_published: bool) -> TemplateFiles:
        """Where the templates and candidates are, and how to read them: for the published method, or for auto."""
        size = None
        if self.size is not None:
            width, height = self.size.split("x")
            size = (int(height), int(width))
        return TemplateFiles(
            templates=self.templates,
            template_labels=self.template_labels,
            candidates=self.candidates,
            candidate_labels=self.candidate_labels,
            holdout=self.holdout,
            layout=self.layout,
            size=size,
            in_colour=not as_published and "colour" not in self.ignore,
            allows_gaps=not as_published,
        )


class Settings(TemplateSettings):
    """The flags and TOML keys of ``match``."""

    method: Literal["auto", "paper"] = Field(
        "auto", description="auto tunes itself on the templates; paper is Napoli's published mapping."
    )
    coverage: float | None = Field(
        None, gt=0, lt=1, description="Add sets that hold the true class this often."
    )
    false_alarms: float = Field(
        DEFAULT_FALSE_ALARMS,
        ge=0,
        lt=1,
        description="Share of the candidates of known classes that may be called unknown.",
    )
    calibration: Annotated[str | None, INPUT] = Field(
        None,
        description="Labelled examples like the candidates, to learn confidence from. [default: held-out templates]",
    )
    calibration_labels: Annotated[str | None, INPUT] = Field(
        None, description="Their labels, if they carry none."
    )
    as_source: str | None = Field(
        None,
        min_length=1,
        description="Also write the matches as evidence for combine, from a source of this name.",
    )

    def unwritten(self) -> dict[str, str]:
        return {} if self.as_source else {"evidence": "as_source"}
