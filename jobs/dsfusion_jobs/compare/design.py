"""The design of a comparison: its conditions, its tests, and whether subjects are paired."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dsfusion_core.foundation.errors import InputError, listing, many

_MOST_CONDITIONS = 50  # chosen by hand: a column with more values is unlikely to hold conditions
_LEAST_SUBJECTS = 2  # in each condition


@dataclass(frozen=True)
class ComparisonOptions:
    """What the user asked for. ``settings`` describes each field."""

    label: str
    group: str | None
    conditions: list[str] | None
    tests: Sequence[str]
    normalise: bool
    top: int | None
    columns: list[str] | None
    ignore: list[str]


@dataclass(frozen=True)
class ComparisonDesign:
    """How the table will be tested."""

    conditions: list[str]
    tests: list[str]
    by_subject: bool  # whether the units are subjects, and not rows
    paired: bool
    normalise: bool
    n_rows: int  # in the conditions
    warnings: list[str]


def _conditions(labels: list[str], options: ComparisonOptions) -> list[str]:
    conditions = list(dict.fromkeys(options.conditions or labels))
    if not set(conditions) <= set(labels) or not 2 <= len(conditions) <= _MOST_CONDITIONS:
        raise InputError(
            f"A comparison needs 2 to {_MOST_CONDITIONS} conditions that occur in the table. The column "
            f"{options.label!r} holds {listing(labels) or 'none'}. Check --label and --conditions."
        )
    if "t" in options.tests and len(conditions) > 2:
        raise InputError(
            f"A t test compares two conditions, not {listing(conditions)}. Choose two with --conditions, or use anova."
        )
    return conditions


def _pairing(conditions_seen: list[int], n_conditions: int, options: ComparisonOptions) -> tuple[bool, int]:
    """From the number of conditions that each subject is in: whether to pair them, and how many then fit."""
    n_in_all = conditions_seen.count(n_conditions)
    n_in_one = conditions_seen.count(1)
    paired = n_in_all >= max(n_in_one, 1)
    n_used = n_in_all if paired else n_in_one
    n_needed = _LEAST_SUBJECTS if paired else _LEAST_SUBJECTS * n_conditions
    if n_used < n_needed:
        raise InputError(
            f"Only {n_used} of the subjects in {options.group!r} can be compared. Each condition needs at least two."
        )
    if options.normalise and not paired:
        raise InputError(
            "--normalise would erase the difference, since each subject is in one condition. Leave it out."
        )
    return paired, n_used


def choose_design(row_counts: Mapping[tuple[str, str], int], options: ComparisonOptions) -> ComparisonDesign:
    """From the number of rows of each (label, subject). An empty label is none."""
    labels = sorted({label for label, _ in row_counts if label})
    conditions = _conditions(labels, options)
    if options.normalise and not options.group:
        raise InputError("--normalise works within each subject. Name their column with --group.")

    warnings = []
    paired = False
    if options.group:
        conditions_seen = Counter(subject for label, subject in row_counts if label in conditions)
        paired, n_used = _pairing(list(conditions_seen.values()), len(conditions), options)
        n_subjects = len(conditions_seen)
        if n_used < n_subjects:
            why = "are missing from some condition" if paired else "are in more than one condition"
            warnings.append(
                f"The tests leave out {n_subjects - n_used:,} of {n_subjects:,} subjects, because they {why}."
            )
    if n_unlabelled := sum(count for (label, _), count in row_counts.items() if not label):
        warnings.append(f"Left out {many(n_unlabelled, 'row')} without a label.")

    default_test = "t" if len(conditions) == 2 else "anova"
    return ComparisonDesign(
        conditions=conditions,
        tests=list(dict.fromkeys(options.tests or [default_test])),
        by_subject=bool(options.group),
        paired=paired,
        normalise=options.normalise,
        n_rows=sum(count for (label, _), count in row_counts.items() if label in conditions),
        warnings=warnings,
    )
