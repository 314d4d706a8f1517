"""Templates and candidates, read onto the executors."""

from dataclasses import dataclass, field, replace

import numpy as np
from pyspark import RDD

from dsfusion_core import InputError
from dsfusion_core.matching.library import check_frame
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.series.preparation import check_series
from dsfusion_core.matching.sources import rank_within
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.formats.images.columns import ColumnNames
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.inputs.collection import Collection
from dsfusion_jobs.inputs.images import open_candidates, open_templates
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.runtime.run import Run


@dataclass(frozen=True)
class TemplateFiles:
    """Where the templates and candidates are. With no candidates, the share ``holdout`` of the sources stands in."""

    templates: str | None
    template_labels: str | None
    candidates: str | None
    candidate_labels: str | None
    holdout: float | None
    layout: str
    size: tuple[int, int] | None
    in_colour: bool
    allows_gaps: bool
    columns: ColumnNames = field(default_factory=ColumnNames)


@dataclass(frozen=True)
class Candidates:
    """Candidates or a calibration set, listed but not yet loaded. ``what`` names them in the run's counts.

    With ``--holdout`` the collection is the templates' own, and ``is_held_out`` marks the candidates in it.
    """

    collection: Collection
    what: str = "candidates"
    is_held_out: np.ndarray | None = None

    def is_labelled(self, frame: np.ndarray) -> bool:
        """Whether they have labels to score with. Labels that are all spelled another way are not."""
        return bool(np.isin(self.collection.classes, frame).any())

    def load(
        self, run: Run, templates_form: ArrayForm, matcher: Matcher, were_templates_resized: bool
    ) -> "RDD[Block]":
        """Decode them on the executors, in the form that the matcher takes."""
        form = _form_for_matcher(self.collection, templates_form, matcher, were_templates_resized)
        with run.step("read", f"Reading the {self.what}"):
            return self.collection.load(run, form, self.what, self.is_held_out)


@dataclass(frozen=True)
class Templates:
    """Templates on the executors, with their form and classes. ``were_resized`` says whether most of them were."""

    blocks: "RDD[Block]"
    form: ArrayForm
    frame: np.ndarray
    were_resized: bool
    held_out: Candidates | None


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
        return Candidates(self.candidates).is_labelled(self.library.frame)

    def load_candidates(self, run: Run, form: ArrayForm) -> "RDD[Block]":
        """Decode the candidates on the executors."""
        with run.step("read", "Reading the candidates"):
            return self.candidates.load(run, form, "candidates", self.is_candidate)


def _held_out(templates: Collection, share: float) -> np.ndarray:
    """A mask of the last sources or, where none are given, of the last templates of each class."""
    sources = templates.text("source")
    if sources is None:
        labels = np.asarray(templates.text("label"))
        _, classes, class_sizes = np.unique(labels, return_inverse=True, return_counts=True)
        n_kept = np.maximum(np.round(class_sizes * (1 - share)), 1)
        is_held_out = rank_within(classes) >= n_kept[classes]
    else:
        names, first_rows = np.unique(sources, return_index=True)
        in_input_order = names[np.argsort(first_rows)]
        n_sources_kept = max(round(len(names) * (1 - share)), 1)
        is_held_out = np.isin(sources, in_input_order[n_sources_kept:])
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
    *own_channels, own_length = collection.longest_form().shape
    shape = (*channels, max(length, own_length) if own_channels == channels else length)
    check_series(shape)
    return ArrayForm(shape, allows_gaps=True)


def _form_for_matcher(
    collection: Collection, templates_form: ArrayForm, matcher: Matcher, were_templates_resized: bool
) -> ArrayForm:
    """How candidates are read, once tuning has said what the matcher takes and what it forgives."""
    if matcher.takes_series:
        return series_form(collection, templates_form)

    # Stretched templates call for stretched candidates. Otherwise a wide margin should not cost a figure its pixels.
    forgives_pose = {"position", "size", "aspect"} <= set(matcher.invariance.ignored)
    trims_margins = forgives_pose and not were_templates_resized
    return replace(templates_form, allows_gaps=False, trims_margins=trims_margins)


def read_templates(run: Run, files: TemplateFiles, saved_form: ArrayForm | None = None) -> Templates:
    """Load the templates on the executors. Those to add to a saved library take its form, and may be of one class."""
    assert files.templates is not None
    with run.step("read", "Reading the templates"):
        templates = open_templates(run, files.templates, files.template_labels, files.layout, files.columns)
        form = saved_form or _form_of_templates(templates, files)
        if saved_form is None:
            check_frame(templates.classes, form.shape)
        elif form.allows_gaps:
            form = series_form(templates, form)

        if files.holdout is None:
            held_out = None
            blocks = templates.load(run, form, "templates")
        else:
            is_held_out = _held_out(templates, files.holdout)
            held_out = Candidates(templates, is_held_out=is_held_out)
            blocks = templates.load(run, form, "templates", ~is_held_out)
    were_resized = run.counts["templates_resized"] > run.counts["templates"] / 2
    return Templates(blocks, form, templates.classes, were_resized, held_out)


def find_candidates(run: Run, files: TemplateFiles, frame: np.ndarray) -> Candidates | None:
    """List ``--candidates``, if they were given. ``frame`` holds the library's classes."""
    if files.candidates is None:
        return None
    with run.step("read", "Listing the candidates"):
        path = files.candidates
        return Candidates(
            open_candidates(run, path, files.candidate_labels, files.layout, frame, files.columns)
        )


def find_calibration(
    run: Run, files: TemplateFiles, path: str, labels_path: str | None, frame: np.ndarray
) -> Candidates:
    """List a calibration set, which must have labels."""
    examples = open_candidates(run, path, labels_path, files.layout, frame, files.columns, needed=())
    if len(examples.classes) == 0:
        raise InputError(f"{examples.path} has no labels. Pass --calibration-labels.")
    return Candidates(examples, "calibration")


def as_library(run: Run, files: TemplateFiles, templates: Templates, partitions: int | None) -> SparkLibrary:
    """Group the templates into sources, on the executors."""
    with run.step("read", "Reading the templates"):
        library = SparkLibrary(templates.blocks, partitions)
        run.keep(library.groups)
    if library.has_gaps:
        run.warn(
            f"{files.templates} holds NaN, or arrays of unequal lengths, so they are taken as series with gaps."
        )
    run.counts |= {"sources": library.n_sources, "classes": len(library.frame)}
    return library


def read_inputs(run: Run, files: TemplateFiles, partitions: int | None) -> MatchInputs:
    """Load the templates as a library, and list the candidates, of which there must be some."""
    templates = read_templates(run, files)
    candidates = templates.held_out or find_candidates(run, files, templates.frame)
    assert candidates is not None
    library = as_library(run, files, templates, partitions)
    return MatchInputs(library, templates.form, candidates.collection, candidates.is_held_out)
