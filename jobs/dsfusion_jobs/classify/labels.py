"""Which labels are classes, and which rows cannot be learned from."""

from collections import Counter

import numpy as np

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.learning.naps.training import label_options
from dsfusion_jobs.classify.options import LabelOptions
from dsfusion_jobs.formats.tables.spellings import one_spelling

_MOST_CLASSES = 200  # a column with more values is unlikely to be the label; chosen by hand


def _in_standard_form(labels: np.ndarray) -> np.ndarray:
    """``b | a`` becomes ``a|b``."""
    standard = {label: "|".join(sorted(label_options(label))) for label in set(labels.tolist())}
    return np.array([standard[label] for label in labels.tolist()])


def _remarks(classes: list[str], rare: list[str], counts: Counter[str], options: LabelOptions) -> list[str]:
    remarks = []
    if rare:
        remarks.append(f"Left out the classes with under {options.min_class_rows} rows: {listing(rare, 20)}.")
    tiny = [label for label in classes if counts[label] < options.n_folds]
    if tiny:
        remarks.append(
            f"These classes have under {options.n_folds} rows, so some folds lack them and their scores mean "
            f"little: {listing(tiny)}."
        )
    if counts[""]:
        fate = "serve for pre-training" if options.uses_unlabelled else "were left out"
        remarks.append(f"{counts['']:,} rows have no label, and {fate}.")
    return remarks


def usable_labels(
    labels: np.ndarray, column: str, options: LabelOptions, warnings: list[str]
) -> tuple[np.ndarray, list[str]]:
    """The labels, with empty text for those that cannot be used; and the classes. It adds to ``warnings``."""
    spellings = one_spelling(set(labels.tolist()))
    warnings += spellings.remarks
    labels = spellings.apply(labels)
    if options.uses_ambiguous:
        labels = _in_standard_form(labels)
    counts = Counter(labels.tolist())
    single = {label for label in counts if label and "|" not in label}
    with_bar = [label for label in counts if "|" in label]
    if len(single) > _MOST_CLASSES:
        raise InputError(
            f"{column!r} has {len(single):,} different values; the limit is {_MOST_CLASSES} classes. Check --label."
        )

    # To the other methods, a label with a bar is a class of its own, unless all its parts are classes.
    if not options.uses_ambiguous:
        ambiguous = [label for label in with_bar if set(label.split("|")) <= single]
        single |= set(with_bar) - set(ambiguous)
        if ambiguous:
            warnings.append(
                f"Only naps learns from ambiguous labels such as {ambiguous[0]!r}, so those rows count as unlabelled."
            )

    rare = sorted(label for label in single if counts[label] < options.min_class_rows)
    usable = single - set(rare)
    if options.uses_ambiguous:
        usable |= {label for label in with_bar if set(label.split("|")).isdisjoint(rare)}
        classes = sorted({part for label in usable for part in label.split("|")})
    else:
        classes = sorted(usable)
    if len(classes) < 2:
        raise InputError(
            f"It takes two classes, and {column!r} leaves {listing(classes) or 'none'}. Check --label "
            "and --min-class-rows."
        )
    warnings += _remarks(classes, rare, counts, options)
    return np.where(np.isin(labels, list(usable)), labels, ""), classes
