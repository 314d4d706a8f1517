"""Templates and candidates, read onto the executors."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from pyspark import RDD

from dsfusion_core.foundation.errors import InputError
from dsfusion_core.matching.library import check_frame
from dsfusion_core.matching.sources import rank_within
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.inputs.collection import Collection
from dsfusion_jobs.inputs.images import open_candidates, open_templates
from dsfusion_jobs.match.map_and_tree_reduce import SparkLibrary
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import INPUT, JobSettings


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

    @model_validator(mode="after")
    def _has_candidates(self) -> Self:
        if (self.candidates is None) == (self.holdout is None):
            raise ValueError(
                "Give either --candidates, or --holdout 0.2 to match some templates against the rest"
            )
        if self.holdout and self.candidate_labels:
            raise ValueError("--holdout takes its labels from the templates; leave --candidate-labels out")
        return self


def _held_out(collection: Collection, share: float) -> np.ndarray:
    """The last sources or, where none are given, the last templates of each class."""
    assert collection.labels is not None
    if collection.sources is None:
        _, classes, sizes = np.unique(collection.labels, return_inverse=True, return_counts=True)
        held = rank_within(classes) >= np.maximum(np.round(sizes * (1 - share)), 1)[classes]
    else:
        names, first = np.unique(collection.sources, return_index=True)
        held = np.isin(
            collection.sources, names[np.argsort(first)][max(round(len(names) * (1 - share)), 1) :]
        )
    if not held.any():
        raise InputError(
            f"--holdout {share:g} leaves no candidates: {collection.path} has too few sources. Raise it."
        )
    return held


@dataclass(frozen=True)
class Inputs:
    library: SparkLibrary
    candidates: "RDD[Block]"
    labelled: bool


def read_inputs(run: Run, settings: TemplateSettings) -> Inputs:
    with run.step("read", "Reading templates and candidates"):
        templates = open_templates(run, settings.templates, settings.template_labels, settings.layout)
        assert templates.labels is not None
        frame = np.unique(templates.labels)
        shape = tuple(map(int, settings.size.split("x")))[::-1] if settings.size else templates.usual_shape()
        check_frame(frame, shape)
        if settings.candidates is None:
            candidates, held = templates, _held_out(templates, settings.holdout or 0)
        else:
            candidates = open_candidates(
                run, settings.candidates, settings.candidate_labels, settings.layout, frame
            )
            held = None
        blocks = candidates.load(run, shape, "candidates", held)
        library = SparkLibrary(
            templates.load(run, shape, "templates", None if held is None else ~held), settings.partitions
        )
        run.keep(library.blocks)
    run.counts |= {"sources": library.sources, "classes": len(library.frame)}
    return Inputs(library, blocks, candidates.labels is not None)
