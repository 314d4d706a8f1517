"""What ``match`` says in words: its headline, what tuning decided, and its warnings."""

import math

import numpy as np

from dsfusion_core.foundation.errors import many
from dsfusion_core.matching.library import Library
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.matches import DEFAULT_FALSE_ALARMS
from dsfusion_core.matching.search.agreement import CONFIDENCE_TOLERANCE, Agreement
from dsfusion_core.matching.trust.unlike import are_unlike, differences
from dsfusion_jobs.match.summary import MatchSummary

_TEMPLATES_COMPARED = 100


def _in_words(items: list[str] | tuple[str, ...]) -> str:
    """As in "a, b and c"."""
    if len(items) == 1:
        return items[0]
    return f"{', '.join(items[:-1])} and {items[-1]}"


def headline(summary: MatchSummary, library: Library) -> str:
    """The result in a sentence or two."""
    totals = summary.totals
    sentence = (
        f"Matched {many(totals.n_candidates, 'candidate')} against {many(library.n_templates, 'template')} of "
        f"{len(library.frame):,} classes"
    )
    if summary.is_labelled:
        sentence += f": accuracy {totals.n_right / totals.n_candidates:.2%}"
    if totals.statuses["unknown"]:
        sentence += f". Marked {totals.statuses['unknown']:,} as unknown, for fitting no class well"
    return f"{sentence}."


def decisions(matcher: Matcher) -> str | None:
    """Which traits count, or None if the arrays have no such traits."""
    sentences = []
    if matcher.invariance.ignored:
        sentences.append(f"The match ignores {_in_words(matcher.invariance.ignored)}.")
    if matcher.invariance.matters:
        sentences.append(f"It is sensitive to {_in_words(matcher.invariance.matters)}.")
    if not sentences:
        return None
    if matcher.held_out_accuracy is None:
        sentences.append("One source is too few to learn what tells the classes apart.")
    return " ".join([*sentences, "Use --matters or --ignore to change this."])


def unlike_warning(
    summary: MatchSummary, matcher: Matcher, library: Library, false_alarms: float, seed: int
) -> str | None:
    """None unless the candidates as a whole are unlike the templates."""
    n_not_blank = summary.totals.n_candidates - summary.totals.statuses["blank"]
    if not are_unlike(summary.totals.n_unfamiliar, n_not_blank, max(false_alarms, DEFAULT_FALSE_ALARMS)):
        return None

    n_sources = math.ceil(_TEMPLATES_COMPARED * library.n_sources / library.n_templates)
    templates = library.draw(n_sources, seed).templates[:_TEMPLATES_COMPARED]
    candidates = np.stack([shown.array for shown in summary.unfamiliar])
    ways = differences(templates, candidates, matcher.measure_appearance, matcher.takes_series)

    share = summary.totals.n_unfamiliar / n_not_blank
    if summary.totals.n_too_noisy > summary.totals.n_unfamiliar / 2:
        finding = f"{share:.0%} are very noisy, or fit no class well"
    else:
        finding = f"{share:.0%} fit no class well, where about {false_alarms:.0%} is normal"
    cause = "They may belong to classes that the templates lack, or have been made in another way."
    if ways:
        cause = f"They are {_in_words(ways)}. {cause}"
    cure = "Add templates like them, or pass labelled ones as --calibration."
    if matcher.main.is_published:
        cure += " --method auto copes with more kinds of difference."
    return f"The candidates are unlike the templates: {finding}. {cause} {cure}"


def poor_agreement(agreement: Agreement) -> str:
    """The warning for a pruned search that strays from the exact one."""
    size = agreement.n_candidates
    return (
        f"Of {size:,} candidates that were also matched exactly, pruned search changed the label of "
        f"{size - agreement.n_same_label:,}, and moved the confidence of {size - agreement.n_like_confidence:,} "
        f"by more than {CONFIDENCE_TOLERANCE}. --exact compares every template."
    )
