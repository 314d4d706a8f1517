"""Templates and candidates, read onto the executors."""

from dataclasses import dataclass

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.matching.library import check_frame
from dsfusion_core.matching.sources import rank_within
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.inputs.collection import Collection
from dsfusion_jobs.inputs.images import open_candidates, open_templates
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.runtime.run import Run


@dataclass(frozen=True)
class TemplateFiles:
    """Where the templates and candidates are. With no candidates, the share ``holdout`` of the sources stands in."""

    templates: str
    template_labels: str | None
    candidates: str | None
    candidate_labels: str | None
    holdout: float | None
    layout: str
    shape: tuple[int, ...] | None


@dataclass(frozen=True)
class MatchInputs:
    """The templates and candidates on the executors, and whether the candidates have labels to score with."""

    library: SparkLibrary
    candidates: "RDD[Block]"
    is_labelled: bool


def _held_out(templates: Collection, share: float) -> np.ndarray:
    """A mask of the last sources or, where none are given, of the last templates of each class."""
    assert templates.labels is not None
    if templates.sources is None:
        _, classes, class_sizes = np.unique(templates.labels, return_inverse=True, return_counts=True)
        n_kept = np.maximum(np.round(class_sizes * (1 - share)), 1)
        is_held_out = rank_within(classes) >= n_kept[classes]
    else:
        names, first_rows = np.unique(templates.sources, return_index=True)
        in_input_order = names[np.argsort(first_rows)]
        n_sources_kept = max(round(len(names) * (1 - share)), 1)
        is_held_out = np.isin(templates.sources, in_input_order[n_sources_kept:])
    if not is_held_out.any():
        raise InputError(
            f"--holdout {share:g} leaves no candidates: {templates.path} has too few sources. Raise it."
        )
    return is_held_out


def _grey(shape: tuple[int, ...], templates: Collection) -> tuple[int, ...]:
    """Image files are matched in grey."""
    return shape if templates.names is None else shape[:2]


def read_inputs(run: Run, files: TemplateFiles, partitions: int | None) -> MatchInputs:
    """List the templates and candidates on the driver, and load them on the executors."""
    with run.step("read", "Reading templates and candidates"):
        templates = open_templates(run, files.templates, files.template_labels, files.layout)
        assert templates.labels is not None
        frame = np.unique(templates.labels)
        form = ArrayForm(files.shape or _grey(templates.usual_form().shape, templates))
        check_frame(frame, form.shape)

        if files.candidates is None:
            assert files.holdout is not None
            candidates = templates
            is_held_out = _held_out(templates, files.holdout)
            candidate_blocks = templates.load(run, form, "candidates", is_held_out)
            template_blocks = templates.load(run, form, "templates", ~is_held_out)
        else:
            candidates = open_candidates(run, files.candidates, files.candidate_labels, files.layout, frame)
            candidate_blocks = candidates.load(run, form, "candidates")
            template_blocks = templates.load(run, form, "templates")

        library = SparkLibrary(template_blocks, partitions)
        run.keep(library.groups)
    run.counts |= {"sources": library.n_sources, "classes": len(library.frame)}
    return MatchInputs(library, candidate_blocks, is_labelled=candidates.labels is not None)
