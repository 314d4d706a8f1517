"""Templates and candidates, read onto the executors."""

from dataclasses import dataclass, replace

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.matching.library import check_frame
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.series.preparation import check_series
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
    size: tuple[int, int] | None
    in_colour: bool
    allows_gaps: bool


@dataclass(frozen=True)
class MatchInputs:
    """The templates on the executors, and the candidates, which are listed but not yet loaded.

    With ``--holdout`` the candidates are the templates' own collection, and ``is_candidate`` marks those held out.
    """

    library: SparkLibrary
    form: ArrayForm
    candidates: Collection
    is_candidate: np.ndarray | None

    @property
    def is_labelled(self) -> bool:
        """Whether the candidates have labels to score with. Labels that are all spelled another way are not."""
        return self.candidates.labels is not None and bool(
            np.isin(self.candidates.labels, self.library.frame).any()
        )

    def load_candidates(self, run: Run, form: ArrayForm) -> "RDD[Block]":
        """Decode the candidates on the executors."""
        with run.step("read", "Reading the candidates"):
            return self.candidates.load(run, form, "candidates", self.is_candidate)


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


def _form_of_templates(templates: Collection, files: TemplateFiles) -> ArrayForm:
    form = templates.usual_form()
    if not files.in_colour:
        form = form.in_grey()
    if files.size is not None:
        form = form.resized(files.size)
    if form.allows_gaps and files.allows_gaps:
        return form
    return replace(form, allows_gaps=False)


def series_form(collection: Collection, templates_form: ArrayForm) -> ArrayForm:
    """The templates' form, lengthened to hold the collection's longest series."""
    *channels, length = templates_form.shape
    *own_channels, own_length = collection.usual_form().shape
    shape = (*channels, max(length, own_length) if own_channels == channels else length)
    check_series(shape)
    return ArrayForm(shape, allows_gaps=True)


def form_for(
    collection: Collection, inputs: MatchInputs, matcher: Matcher, were_templates_resized: bool
) -> ArrayForm:
    """How candidates are read, once tuning has said what the matcher takes and what it forgives."""
    if matcher.takes_series:
        return series_form(collection, inputs.form)

    # Stretched templates call for stretched candidates. Otherwise a wide margin should not cost a figure its pixels.
    forgives_pose = {"position", "size", "aspect"} <= set(matcher.invariance.ignored)
    return replace(inputs.form, allows_gaps=False, trims_margins=forgives_pose and not were_templates_resized)


def read_inputs(run: Run, files: TemplateFiles, partitions: int | None) -> MatchInputs:
    """List the templates and candidates on the driver, and load the templates on the executors."""
    with run.step("read", "Reading the templates"):
        templates = open_templates(run, files.templates, files.template_labels, files.layout)
        assert templates.labels is not None
        frame = np.unique(templates.labels)
        form = _form_of_templates(templates, files)
        check_frame(frame, form.shape)

        if files.candidates is None:
            assert files.holdout is not None
            candidates = templates
            is_candidate = _held_out(templates, files.holdout)
            template_blocks = templates.load(run, form, "templates", ~is_candidate)
        else:
            candidates = open_candidates(run, files.candidates, files.candidate_labels, files.layout, frame)
            is_candidate = None
            template_blocks = templates.load(run, form, "templates")

        library = SparkLibrary(template_blocks, partitions)
        run.keep(library.groups)
    if library.has_gaps:
        run.warn(
            f"{files.templates} holds NaN, or arrays of unequal lengths, so they are taken as series with gaps."
        )
    run.counts |= {"sources": library.n_sources, "classes": len(library.frame)}
    return MatchInputs(library, form, candidates, is_candidate)
