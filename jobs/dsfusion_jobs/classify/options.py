"""The parts of the settings that each stage of an evaluation needs."""

from dataclasses import dataclass

from dsfusion_core.learning.shared.contract import StagedClassifier
from dsfusion_jobs.formats.models.scores import Caution

WITHOUT_TARGETS = "without-targets"
"""The model that is ``fused``, but is not shown the columns of ``--targets``."""


@dataclass(frozen=True)
class ColumnOptions:
    """What the tables' columns are for. The fields are those of the flags."""

    label: str
    group: str | None
    columns: list[str] | None
    ignore: list[str]
    targets: list[str]
    views: dict[str, str]


@dataclass(frozen=True)
class LabelOptions:
    """Which labels can be learned from."""

    min_class_rows: int
    n_folds: int  # a smaller class gets a warning
    uses_ambiguous: bool  # whether the method learns from labels such as a|b
    uses_unlabelled: bool


@dataclass(frozen=True)
class SplitOptions:
    """How the rows are divided into training and test."""

    name: str  # kfold, subjects, within, baseline or shuffled
    n_folds: int
    repeats: int
    known_share: float
    scarce_percents: list[float]  # further, smaller baselines to try
    has_group: bool  # whether the column of subjects was given
    transductive: bool


@dataclass(frozen=True)
class EvaluationDesign:
    """Everything that decides an evaluation's result, but the rows and the seed."""

    columns: ColumnOptions
    labels: LabelOptions
    split: SplitOptions
    models: dict[str, StagedClassifier]  # unfitted, by name, with ``fused`` first
    sample: int | None
    caution: Caution
