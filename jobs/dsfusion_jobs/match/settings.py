"""The settings of ``match``."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dsfusion_core.matching.invariance import TRAITS, Invariance
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS
from dsfusion_jobs.match.column_settings import ColumnSettings
from dsfusion_jobs.match.reading import TemplateFiles
from dsfusion_jobs.runtime.settings import INPUT, CommaList

Trait = Literal["position", "size", "aspect", "turn", "polarity", "light", "colour"]


class TemplateSettings(ColumnSettings):
    """The inputs of the jobs that match templates."""

    templates: Annotated[str, INPUT] = Field(
        description="Labelled examples: an image folder, ZIP, IDX, NPZ, manifest, Parquet, or table:DB.NAME."
    )
    candidates: Annotated[str | None, INPUT] = Field(
        None, description="The items to label, in any form that --templates takes."
    )
    template_labels: Annotated[str | None, INPUT] = Field(
        None,
        description="The templates' labels, as IDX, NPY or a table. [default: those that come with them]",
    )
    candidate_labels: Annotated[str | None, INPUT] = Field(
        None, description="The candidates' true labels. They are used only to score the result."
    )
    holdout: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="In place of --candidates: set aside this share of the templates, such as 0.2, and match "
        "it against the rest. The last sources are taken.",
    )
    layout: Literal["auto", "class", "source"] = Field(
        "auto",
        description="Whether each folder of images is one class, or one source (a font or a writer, with an "
        "image of each class).",
    )
    size: str | None = Field(
        None,
        pattern=r"^[1-9]\d*x[1-9]\d*$",
        description="Resize images to WIDTHxHEIGHT. [default: the templates' commonest size]",
    )

    matters: CommaList[Trait] = Field(
        [],
        description=f"Traits that tell the classes apart, among {', '.join(TRAITS)}. [default: decided from the templates]",
    )
    ignore: CommaList[Trait] = Field(
        [], description="Traits, from the same list, that must not affect a match."
    )

    def invariance(self) -> Invariance:
        """What the user has said of the traits."""
        return Invariance.of(self.matters, self.ignore)

    def _needs_candidates(self) -> bool:
        return True

    @model_validator(mode="after")
    def _has_candidates(self) -> Self:
        n_given = (self.candidates is not None) + (self.holdout is not None)
        if n_given > 1 or (n_given == 0 and self._needs_candidates()):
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
            columns=self.column_names(),
        )


class Settings(TemplateSettings):
    """The flags and TOML keys of ``match``."""

    templates: Annotated[str | None, INPUT] = Field(  # type: ignore[assignment]
        None, description=TemplateSettings.model_fields["templates"].description
    )
    # Not an INPUT, which must exist: a scheduled job that adds to its library starts it on the first night.
    library: str | None = Field(
        None,
        min_length=1,
        description="A saved library, in place of --templates. With both, the templates are added to it.",
    )
    save_library: str | None = Field(
        None,
        min_length=1,
        description="Save the templates and their tuning in this folder, for later use as --library. "
        "Candidates are then optional.",
    )
    exact: bool = Field(
        False,
        description="Compare with every template. Without this, a large library is searched by an index.",
    )
    top: int | None = Field(
        None,
        ge=1,
        description="Also write the table 'ranking', with this many leading classes for each candidate.",
    )
    plan: Literal["auto", "broadcast", "blocks", "sources"] = Field(
        "auto", description="How the work is spread over Spark. It does not change the result."
    )
    method: Literal["auto", "paper"] = Field(
        "auto",
        description="auto preprocesses the items and tunes itself on the templates. paper is the method of "
        "Napoli (2018), as published.",
    )
    coverage: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="Also give each candidate a set of classes that holds the true one this often, such as "
        "0.95.",
    )
    false_alarms: float = Field(
        DEFAULT_FALSE_ALARMS,
        ge=0,
        lt=1,
        description="The share of candidates of known classes that may wrongly be called unknown. A higher "
        "share catches more new classes.",
    )
    calibration: Annotated[str | None, INPUT] = Field(
        None,
        description="Labelled examples like the candidates, to learn confidence from. [default: held-out templates]",
    )
    calibration_labels: Annotated[str | None, INPUT] = Field(
        None, description="The labels of --calibration, if none come with it."
    )
    as_source: str | None = Field(
        None,
        min_length=1,
        description="Also write the matches as evidence for combine, from a source of this name.",
    )

    @property
    def has_candidates(self) -> bool:
        """Whether there is anything to match. A run may only save a library."""
        return self.candidates is not None or self.holdout is not None

    def _needs_candidates(self) -> bool:
        return self.save_library is None

    @model_validator(mode="before")
    @classmethod
    def _has_templates(cls, given: dict[str, Any]) -> dict[str, Any]:
        if given.get("templates") is None and given.get("library") is None:
            raise ValueError("match needs --templates, the labelled examples, or a saved --library")
        uses = ("candidates", "holdout", "save_library")
        if given.get("library") is not None and all(given.get(use) is None for use in uses):
            raise ValueError(
                "Give --candidates to match against --library, or --save-library to keep what is added"
            )
        return given

    @model_validator(mode="after")
    def _holds_out_of_templates(self) -> Self:
        if self.holdout is not None and self.library is not None:
            raise ValueError("--holdout could take templates that --library holds too. Give --candidates")
        if self.template_labels is not None and self.templates is None:
            raise ValueError("--template-labels needs --templates, the examples that they label")
        return self

    def unwritten(self) -> dict[str, str]:
        if not self.has_candidates:
            return dict.fromkeys(("matches", "evidence", "ranking"), "candidates")
        asked_by = {"evidence": "as_source", "ranking": "top"}
        return {table: key for table, key in asked_by.items() if getattr(self, key) is None}
