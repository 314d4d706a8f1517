"""The settings of classify."""

from typing import Annotated, Any, Literal, Self, cast

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dsfusion_core.learning.rules import RULES
from dsfusion_jobs.runtime.settings import INPUT, CommaList, JobSettings, flag, pairs

_OF_METHODS = {
    "late-fusion": ("members", "rules"),
    "naps": ("variant", "sensors", "sensor_size", "bags"),
    "committee": ("members", "committee_size"),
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


class Study(BaseModel):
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

    members: CommaList[Literal["knn", "lda", "qda", "mlp", "tree", "svm", "forest"]] | None = Field(
        None,
        min_length=1,
        description="late-fusion: from knn,lda,qda,mlp,tree,svm (the default) and forest. committee: svm,mlp.",
    )
    rules: CommaList[
        Literal["vote", "weighted-vote", "max", "mean", "median", "dempster", "sugeno", "choquet"]
    ] = Field(
        cast(Any, list(RULES)), min_length=1, description="late-fusion: the rules to run and to pick from."
    )
    variant: CommaList[Literal["measured", "paper", "one-against-all"]] = Field(
        cast(Any, ["measured"]),
        min_length=1,
        description="naps: measured, paper or one-against-all. fused is the first; the rest are compared.",
    )
    sensors: int = Field(
        175, ge=1, le=10_000, description="naps: how many random sets of features are tried."
    )
    sensor_size: int = Field(11, ge=1, le=10_000, description="naps: features in each.")
    bags: int = Field(25, ge=1, le=10_000, description="naps: trees in each model.")
    committee_size: int = Field(9, ge=1, le=1000, description="committee: members for each subject.")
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
        if self.group is None and (
            need := "--method committee"
            if self.method == "committee"
            else f"--split {self.split}" * (self.split in ("subjects", "baseline"))
        ):
            raise ValueError(f"{need} needs --group, the column of subjects")
        if self.scarce and self.split != "baseline":
            raise ValueError("--scarce needs --split baseline")
        if self.method == "committee" and not set(self.members or ()) <= {"svm", "mlp"}:
            raise ValueError("A committee's --members are svm and mlp")
        for method, names in _OF_METHODS.items():
            for name in names:
                if (
                    name not in _OF_METHODS[self.method]
                    and getattr(self, name) != Study.model_fields[name].default
                ):
                    raise ValueError(f"{flag(name)} is for --method {method}, not {self.method}")
        return self

    @property
    def scheme(self) -> str:
        return self.split if self.split != "auto" else "subjects" if self.group else "kfold"

    @property
    def known_share(self) -> float:
        return self.known or (0.5 if self.scheme in ("within", "shuffled") else 0.2)

    def unused(self) -> set[str]:
        """The settings of the other methods."""
        return {name for names in _OF_METHODS.values() for name in names} - set(_OF_METHODS[self.method])


class Settings(Study, JobSettings):
    table: Annotated[CommaList[str], INPUT] = Field(
        min_length=1, description="A table of features, or several with the same rows, each a view."
    )
    header: bool | None = Field(
        None, description="Whether the table has a header row. Needed if its first row is numbers."
    )
    save_model: bool = Field(True, description="Also fit on all the rows, and save that model for predict.")

    def unwritten(self) -> dict[str, str]:
        return {} if self.save_model else {"model": "save_model"}
