"""The report on differences between conditions."""

import numpy as np
import pandas as pd

from dsfusion_jobs.compare.scalp import scalp_maps
from dsfusion_jobs.reports.figures import PALETTE, bars, figure
from dsfusion_jobs.reports.page import Section, table

# Chosen by hand, to fit the page.
_MOST_BARS = 12
_MOST_ROWS = 30
_MOST_COLUMNS = 9


def rows_of_leading_test(effects: pd.DataFrame) -> pd.DataFrame:
    """Of several tests, the headline and the figures use the one that gave the smallest p."""
    return effects[effects.test == effects.test.iloc[0]]


def _volcano(tested: pd.DataFrame, conditions: list[str], alpha: float) -> Section:
    """Each feature's p against its effect size."""
    drawing = figure(7, 3.4)
    axes = drawing.subplots()
    differs = tested.corrected_p < alpha
    heights = -np.log10(tested.p.clip(lower=1e-300))
    for name, rows, colour in (
        ("differs", differs, PALETTE[1]),
        ("not shown to differ", ~differs, PALETTE[6]),
    ):
        axes.plot(tested.effect_size[rows], heights[rows], ".", color=colour, alpha=0.7, label=name)
    axes.set(xlabel=f"Effect size ({tested.effect.iloc[0]})", ylabel="-log10 p")
    axes.legend(fontsize=8)

    test_name = tested.test.iloc[0]
    caption = (
        f"Each dot is a feature, tested by the {test_name} test. The higher the dot, the smaller its p. Orange "
        "dots still differ after the correction for the number of features."
    )
    is_signed = len(conditions) == 2 and "ANOVA" not in test_name
    if is_signed:
        caption += f" A positive effect is higher in {conditions[1]} than in {conditions[0]}."
    return Section("Every feature", caption, drawing)


def _top_shares(tested: pd.DataFrame) -> Section:
    percentages = 100 * tested.set_index("feature").top_share.nlargest(_MOST_BARS)
    drawing = bars(percentages.to_dict(), "Share of subjects (%)")
    caption = (
        "Within each subject, the features were ranked by how well they separate the conditions (their Fisher score). "
        "A bar shows the share of subjects for whom that feature is among the best."
    )
    return Section("Which features work for most subjects", caption, drawing)


def sections(effects: pd.DataFrame, conditions: list[str], alpha: float) -> list[Section]:
    """The figures, if any feature could be tested, then the top of the table."""
    tested = rows_of_leading_test(effects).dropna(subset=["p", "effect_size"])
    parts = []
    if not tested.empty:
        parts.append(_volcano(tested, conditions, alpha))
        parts += scalp_maps(tested, alpha)
    if tested.top_share.notna().any():
        parts.append(_top_shares(tested))
    listed = effects.drop(columns=["effect", "statistic", "units"]).iloc[:, :_MOST_COLUMNS]
    parts.append(
        table(
            "The strongest differences",
            "The features with the smallest p. The table effects has them all.",
            listed,
            _MOST_ROWS,
        )
    )
    return parts
