"""The settings of classify, and the estimators and options that they stand for."""

from typing import Annotated, Any, Literal, Self, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from sklearn.base import clone

from dsfusion_core.learning import NAPS, Committee, DeepFeatures, LateFusion
from dsfusion_core.learning.committee.estimator import VOTER_KINDS
from dsfusion_core.learning.late_fusion.members import DEFAULT_MEMBERS
from dsfusion_core.learning.shared.baselines import Baseline
from dsfusion_core.learning.shared.contract import FUSED, StagedClassifier
from dsfusion_core.learning.shared.rules import RULES
from dsfusion_jobs.classify.options import (
    WITHOUT_TARGETS,
    ColumnOptions,
    EvaluationDesign,
    LabelOptions,
    SplitOptions,
)
from dsfusion_jobs.formats.models.scores import ABSTAIN_HELP, COVERAGE_HELP, Caution
from dsfusion_jobs.inputs.tables import WHERE_HELP
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings, flag, pairs

_BASELINE_SHARE = 0.2  # Li 2015, chapter 4
_WITHIN_SHARE = 0.5  # chosen by hand
_SCARCE_PERCENTS = [1.0, 3.0, 5.0, 10.0, 15.0, 20.0]  # as in Li 2015
_Member = Literal["knn", "lda", "qda", "mlp", "tree", "svm", "linear-svm", "forest", "templates"]
_DEEP_SWITCHES = ("pca", "selection", "pretrain", "dropout", "adaptive")
_SETTINGS_OF_METHOD = {
    "late-fusion": ("members", "rules"),
    "naps": ("variant", "responses", "sensors", "sensor_size", "bags"),
    "committee": ("members", "committee_size", "bootstrap_vote"),
    "deep": (
        "layers",
        "network",
        "pca",
        "selection",
        "pretrain",
        "dropout",
        "adaptive",
        "steps",
        "learning_rate",
        "pretrain_rate",
        "targets",
        "transductive",
        "ablate",
    ),
}


class EvaluationSettings(BaseModel):
    """The flags that ``evaluate`` takes too."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    label: str = Field("label", description="The column of classes: a name, a position from 1, or last.")
    group: str | None = Field(None, description="The column of subjects.")
    method: Literal["late-fusion", "naps", "committee", "deep"] = Field(
        "late-fusion", description="What the model fused is."
    )
    split: Literal["auto", "kfold", "subjects", "within", "baseline", "shuffled"] = Field(
        "auto", description="auto is subjects with --group, and kfold without."
    )
    folds: int = Field(5, ge=2, description="Folds of kfold and subjects.")
    repeats: int = Field(1, ge=1, description="Repeat the evaluation with other seeds, to show its spread.")
    known: float | None = Field(
        None,
        gt=0,
        lt=1,
        description="The share of a subject that is trained on. [default: 0.2 for baseline, else 0.5]",
    )
    columns: CommaList[str] | None = Field(
        None, description="The features to use; * matches anything. [default: all]"
    )
    ignore: CommaList[str] = Field([], description="Columns that are not features.")
    views: Annotated[dict[str, str], BeforeValidator(pairs)] = Field(
        {}, description="Views by pattern, as in front=eeg__F*,heart=ecg__*|age. [default: by prefix]"
    )
    min_class_rows: int = Field(1, ge=1, description="Leave out classes with fewer rows.")
    sample: int | None = Field(None, ge=10, description="Use a seeded sample of this many rows.")
    balanced: bool = Field(True, description="Let each class count alike, however few its rows.")
    resample: CommaList[Literal["none", "under", "over", "smote", "borderline", "adasyn"]] = Field(
        cast(Any, ["none"]),
        min_length=1,
        description="none, under, over, smote, borderline or adasyn. fused uses the first; the rest are compared.",
    )
    scarce: CommaList[Annotated[float, Field(gt=0, lt=100)]] | None = Field(
        None,
        description="With --split baseline, also train on these first percentages. [default for deep: 1,3,5,10,15,20]",
    )
    coverage: float | None = Field(None, gt=0, lt=1, description=COVERAGE_HELP)
    abstain_below: float = Field(0.0, ge=0, le=1, description=ABSTAIN_HELP)
    rivals: CommaList[Literal["forest", "boosting", "autoencoder-forest"]] = Field(
        cast(Any, ["forest", "boosting"]),
        description="The models on all columns that stand beside fused: forest, boosting, autoencoder-forest.",
    )

    members: CommaList[_Member] | None = Field(
        None,
        min_length=1,
        description="late-fusion: knn,lda,qda,mlp,tree,svm (the default), linear-svm, forest, templates. "
        "committee: svm,mlp.",
    )
    rules: CommaList[
        Literal["vote", "weighted-vote", "max", "mean", "median", "dempster", "sugeno", "choquet"]
    ] = Field(
        cast(Any, list(RULES)), min_length=1, description="late-fusion: the rules to run and to pick from."
    )
    variant: CommaList[Literal["measured", "paper", "paper-once", "one-against-all", "six-forests"]] = Field(
        cast(Any, ["measured"]),
        min_length=1,
        description="naps: measured, paper, paper-once, one-against-all or six-forests. "
        "fused is the first; the rest are compared.",
    )
    responses: CommaList[Literal["all", "one-against-rest", "two-against-two"]] = Field(
        cast(Any, ["all"]),
        min_length=1,
        description="naps: the partitions of the classes to fuse: all, one-against-rest or two-against-two. "
        "fused uses the first; the rest are compared.",
    )
    sensors: int = Field(
        175, ge=1, le=10_000, description="naps: how many random sets of features are tried."
    )
    sensor_size: int = Field(11, ge=1, le=10_000, description="naps: features in each.")
    bags: int = Field(25, ge=1, le=10_000, description="naps: trees in each model.")
    committee_size: int = Field(9, ge=1, le=1000, description="committee: members for each subject.")
    bootstrap_vote: bool = Field(
        False,
        description="committee: answer by the vote of the person's own members, as in Li 2015, section 7.3.3.",
    )
    layers: CommaList[Annotated[int, Field(ge=1, le=5000)]] = Field(
        [100, 50, 20], min_length=1, description="deep: the hidden layers' widths."
    )
    network: Literal["classifier", "autoencoder"] = Field(
        "classifier", description="deep: how it is fine-tuned."
    )
    pca: bool = Field(True, description="deep: start from principal components.")
    selection: bool = Field(True, description="deep: stability selection with the Lasso.")
    pretrain: bool = Field(True, description="deep: pre-train with RBMs.")
    dropout: bool = Field(True, description="deep: drop units while fine-tuning.")
    adaptive: bool = Field(True, description="deep: the adaptive learning rate.")
    steps: int = Field(1200, ge=1, description="deep: batches of fine-tuning.")
    learning_rate: float = Field(0.3, gt=0, description="deep: the rate of fine-tuning.")
    pretrain_rate: float = Field(0.1, gt=0, description="deep: the rate of pre-training.")
    targets: CommaList[str] = Field(
        [], description="deep: numeric columns to learn along with the class. They are not features."
    )
    transductive: bool = Field(
        False, description="deep: also pre-train on the test rows, without their labels."
    )
    ablate: bool = Field(False, description="deep: also run with each part switched off in turn.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.group is None and self.method == "committee":
            raise ValueError("--method committee needs --group, the column of subjects")
        if self.group is None and self.split in ("subjects", "baseline"):
            raise ValueError(f"--split {self.split} needs --group, the column of subjects")
        if self.scarce and self.split != "baseline":
            raise ValueError("--scarce needs --split baseline")
        if self.method == "committee" and not set(self.members or ()) <= set(VOTER_KINDS):
            raise ValueError("A committee's --members are svm and mlp")
        unused = self.unused()
        for method, names in _SETTINGS_OF_METHOD.items():
            for name in names:
                if name in unused and getattr(self, name) != EvaluationSettings.model_fields[name].default:
                    raise ValueError(f"{flag(name)} is for --method {method}, not {self.method}")
        return self

    def unused(self) -> set[str]:
        """The settings of the other methods."""
        of_any_method = {name for names in _SETTINGS_OF_METHOD.values() for name in names}
        return of_any_method - set(_SETTINGS_OF_METHOD[self.method])

    def design(self) -> EvaluationDesign:
        """Open the settings into the records that the stages take."""
        split = self._split_options()
        return EvaluationDesign(
            columns=ColumnOptions(
                self.label, self.group, self.columns, self.ignore, self.targets, self.views
            ),
            labels=LabelOptions(
                self.min_class_rows,
                self.folds,
                uses_ambiguous=self.method == "naps",
                uses_unlabelled=self.method == "deep",
            ),
            split=split,
            models=self._models(split),
            sample=self.sample,
            caution=Caution(self.coverage, self.abstain_below),
        )

    def _split_options(self) -> SplitOptions:
        name = self.split
        if name == "auto":
            name = "subjects" if self.group else "kfold"
        usual_share = _WITHIN_SHARE if name in ("within", "shuffled") else _BASELINE_SHARE
        scarce = self.scarce
        if scarce is None and self.method == "deep" and name == "baseline":
            scarce = _SCARCE_PERCENTS
        return SplitOptions(
            name=name,
            n_folds=self.folds,
            repeats=self.repeats,
            known_share=self.known or usual_share,
            scarce_percents=sorted(set(scarce or ())),
            has_group=self.group is not None,
            transductive=self.transductive,
        )

    def _fused(self, known_share: float) -> StagedClassifier:
        """The method's own estimator. Its views and its seed are set once the table is read."""
        estimator: StagedClassifier
        if self.method == "naps":
            estimator = NAPS(
                self.variant[0],
                responses=self.responses[0],
                sensors=self.sensors,
                sensor_size=self.sensor_size,
                bags=self.bags,
            )
        elif self.method == "committee":
            estimator = Committee(
                self.committee_size,
                kinds=self.members or VOTER_KINDS,
                known=known_share,
                bootstrap_vote=self.bootstrap_vote,
            )
        elif self.method == "deep":
            estimator = DeepFeatures(
                self.layers,
                network=self.network,
                steps=self.steps,
                learning_rate=self.learning_rate,
                pretrain_rate=self.pretrain_rate,
                **{switch: getattr(self, switch) for switch in _DEEP_SWITCHES},
            )
        else:
            estimator = LateFusion(self.members or DEFAULT_MEMBERS, rules=self.rules)
        return estimator.set_params(balanced=self.balanced, resampling=self.resample[0])

    def _models(self, split: SplitOptions) -> dict[str, StagedClassifier]:
        """``fused``, then its variants, then the simple rivals."""
        fused = self._fused(split.known_share)
        models = {FUSED: fused}
        for resampling in self.resample[1:]:
            models[f"{FUSED}+{resampling}"] = clone(fused).set_params(resampling=resampling)
        for variant in self.variant[1:]:
            models[f"naps-{variant}"] = clone(fused).set_params(variant=variant)
        for responses in self.responses[1:]:
            models[f"naps-{responses}"] = clone(fused).set_params(responses=responses)
        for switch in _DEEP_SWITCHES:
            if self.ablate and getattr(self, switch):
                models[f"without-{switch}"] = clone(fused).set_params(**{switch: False})
        if self.ablate and self.targets:
            models[WITHOUT_TARGETS] = clone(fused)

        rivals = ["majority", *self.rivals]
        if split.name == "baseline":
            rivals.append("logistic")
        if self.method == "deep":
            rivals += ["svm", "svm-pca"]
        return models | {kind: Baseline(kind, self.balanced) for kind in rivals}


class Settings(EvaluationSettings, JobSettings):
    """The flags of the job."""

    table: Annotated[CommaList[str], INPUT] = Field(
        min_length=1, description="A table of features, or several with the same rows, each a view."
    )
    where: str | None = Field(None, min_length=1, description=WHERE_HELP)
    header: bool | None = Field(
        None, description="Whether the table has a header row. Needed if its first row is numbers."
    )
    pairs: bool = Field(
        False,
        description="Also test each subject's model on every other, and measure how unlike they are. Needs --group.",
    )
    save_model: bool = Field(True, description="Also fit on all the rows, and save that model for predict.")

    @model_validator(mode="after")
    def _pairs_need_subjects(self) -> Self:
        if self.pairs and self.group is None:
            raise ValueError("--pairs needs --group, the column of subjects")
        return self

    def unwritten(self) -> dict[str, str]:
        switches = {"model": "save_model", "pairs": "pairs"}
        return {name: switch for name, switch in switches.items() if not getattr(self, switch)}
