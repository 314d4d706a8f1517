"""The report on predictions."""

from collections import Counter

from dsfusion_core.foundation.errors import listing, many
from dsfusion_jobs.reports.figures import bars, confusion, histogram
from dsfusion_jobs.reports.page import Section, write_report
from dsfusion_jobs.runtime.run import Run


def summarise(run: Run, counts: Counter, rows: int) -> None:
    """Give the run its warnings, its headline and its report, from the counts of all blocks."""
    pairs = {key[1:]: count for key, count in counts.items() if key[0] == "pair"}
    scored, chosen = {pair: count for pair, count in pairs.items() if pair[0]}, Counter[str]()
    for (_, predicted), count in pairs.items():
        chosen[predicted] += count
    if unadapted := sorted(key[1] for key in counts if key[0] == "general"):
        run.warn(f"There is no baseline for {listing(unadapted)}, so the general committee answers.")
    if counts["blank",]:
        run.warn(
            f"{counts['blank',]:,} rows have no feature at all. Their label is a guess, and their uncertainty is 1."
        )
    run.headline = f"Predicted {many(rows, 'row')}."
    if scored:
        run.results["accuracy"] = sum(
            count for (truth, predicted), count in scored.items() if predicted in (truth, *truth.split("|"))
        ) / sum(scored.values())
        run.headline = (
            f"Predicted {many(rows, 'row')}; {run.results['accuracy']:.1%} of those with a label are right."
        )
    spread = histogram([counts["uncertainty", k] for k in range(20)], "Uncertainty (mass on the frame)")
    parts = [
        Section("Predicted classes", "", bars(dict(chosen.most_common(30)), "Rows")),
        Section("Uncertainty", "It rises where features are missing.", spread),
    ]
    write_report(run, [*parts, *([confusion(scored)] if scored else [])])
