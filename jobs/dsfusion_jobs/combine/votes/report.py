"""What a fusion of votes shows: how good each source is, what to look at again, and how far to trust it."""

import numpy as np
import pandas as pd
import pyarrow as pa

from dsfusion_core.belief.voting import findings
from dsfusion_core.foundation.errors import listing, many
from dsfusion_jobs.combine.votes.fusion import VotedFusion
from dsfusion_jobs.reports.figures import PALETTE, figure, shorten, trust
from dsfusion_jobs.reports.page import Section, facts, table
from dsfusion_jobs.runtime.run import Run

# What fits a page; chosen by hand.
_SOURCES_DRAWN = 30
_LONGEST_NAME = 26
_ROWS_SHOWN = 15
_GROUPS_NAMED = 3
_FLAGS = {"contrary": PALETTE[1], "random": PALETTE[6], "copying": PALETTE[3]}
_FLAGS_IN_WORDS = {
    "contrary": "did worse than chance",
    "random": "voted at random",
    "copying": "copied each other",
}


def _groups(sources: pd.DataFrame) -> list[list[str]]:
    """The members of each group of copies, the largest first."""
    return sorted((members.tolist() for _, members in sources.groupby("group").source), key=len, reverse=True)


def conclude(run: Run, voted: VotedFusion) -> None:
    """Add what was learned to the run's headline, counts and warnings."""
    learned = voted.learned
    sources = voted.sources
    scores = findings.held_out_scores(learned.held_out)
    flagged = {flag: int(sources[flag].sum()) for flag in _FLAGS}
    run.counts |= {"votes": int(learned.census.n_votes.sum()), "items_with_truth": learned.census.n_known}
    run.counts |= {f"{flag}_sources": count for flag, count in flagged.items()}
    run.results |= {"errors_are_shared": learned.are_errors_shared, "held_out": scores}

    if found := [f"{count:,} {_FLAGS_IN_WORDS[flag]}" for flag, count in flagged.items() if count]:
        run.headline += f" Of {many(len(sources), 'source')}, {' and '.join(found)}."
    if scores is not None:
        run.headline += (
            f" Cross-validated accuracy is {scores['accuracy']:.1%} on {many(int(scores['items'] or 0), 'item')} "
            "with truth."
        )
    for remark in voted.remarks:
        run.warn(remark)
    for members in _groups(sources)[:_GROUPS_NAMED]:
        run.warn(
            f"The sources {listing(members)} copy each other or share their errors, so their votes get less weight."
        )


def _accuracies(sources: pd.DataFrame) -> Section:
    """The busiest sources, with room kept for those that are flagged."""
    is_flagged = sources[list(_FLAGS)].any(axis=1)
    flagged = sources[is_flagged].nlargest(_SOURCES_DRAWN // 2, "votes")
    shown = pd.concat([flagged, sources.drop(flagged.index).nlargest(_SOURCES_DRAWN - len(flagged), "votes")])
    shown = shown.sort_values("accuracy")

    drawing = figure(8, 1.3 + 0.24 * len(shown))
    axes = drawing.subplots()
    places = np.arange(len(shown))
    kinds = np.select([shown[flag] for flag in _FLAGS], list(_FLAGS), "no flag")
    for kind, colour in {"no flag": PALETTE[0], **_FLAGS}.items():
        own = shown[kinds == kind]
        if len(own):
            axes.hlines(places[kinds == kind], own.accuracy_low, own.accuracy_high, colour)
            axes.plot(own.accuracy, places[kinds == kind], "o", color=colour, markersize=4, label=kind)
    axes.plot(shown.chance, places, "|", color="grey", label="by chance")
    names = [f"{shorten(row.source, _LONGEST_NAME)} ({row.votes:,})" for row in shown.itertuples()]
    axes.set_yticks(places, names, fontsize=8)
    axes.set(xlabel="Accuracy (0 to 1)", ylabel="Source (votes)", xlim=(0, 1), ylim=(-0.7, len(shown) - 0.3))
    drawing.legend(loc="outside upper center", ncols=5, fontsize=8, frameon=False)
    caption = "The estimated share of each source's votes that are right, with its 95% interval."
    if len(shown) < len(sources):
        caption += f" Of {len(sources):,} sources, the flagged ones and those with most votes are shown."
    return Section("How good each source is", caption, drawing)


def _confusions(sources: pd.DataFrame) -> Section:
    rows = sources.nlargest(_ROWS_SHOWN, "votes")[["source", "votes", "accuracy", "confusions", "copies"]]
    caption = (
        'For the sources with most votes. "cat as dog 20%" means that it calls a fifth of the cats dogs.'
    )
    return table("What the sources confuse", caption, rows)


def _review(review: pa.Table) -> list[Section]:
    drawing = figure(7, 2.8)
    axes = drawing.subplots()
    corrected = np.append(0, np.cumsum(review["gain"].to_numpy()))
    axes.plot(corrected, color=PALETTE[0])
    axes.set(xlabel="Items checked", ylabel="Labels corrected (expected)", xlim=0, ylim=0)
    caption = (
        "How many wrong labels you can expect to find by checking items in the order of the table "
        "'review'. Stop where the curve flattens."
    )
    return [
        Section("What checking some items would gain", caption, drawing),
        table(
            "The items to check first",
            "The gain is the chance that the label is wrong.",
            review.slice(0, _ROWS_SHOWN),
        ),
    ]


def sections(voted: VotedFusion) -> list[Section]:
    """Those that open the report."""
    held_out = voted.learned.held_out
    found = []
    if len(voted.sources):
        found += [_accuracies(voted.sources), _confusions(voted.sources)]
    if held_out is not None:
        found.append(
            trust({"confidence, on held-out items": findings.reliability(held_out)}, len(held_out.truth))
        )
        found.append(facts("Scores on held-out items", findings.held_out_scores(held_out) or {}))
    if len(voted.review):
        found += _review(voted.review)
    return found
