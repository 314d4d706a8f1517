"""A saved model: ``model.json`` says what it reads, and ``model.skops`` holds the estimator."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any

import sklearn

from dsfusion_core import __version__
from dsfusion_core.foundation.errors import InputError
from dsfusion_core.learning.shared.contract import StagedClassifier
from dsfusion_jobs.formats.models.encoding import InputColumn, TableEncoding
from dsfusion_jobs.formats.models.estimators import estimator_from_bytes
from dsfusion_jobs.storage.publishing import Kind

MODEL = Kind("model", 3, "--model")


@dataclass(frozen=True)
class ModelDescription:
    """What a model reads and answers. ``model.json`` stores these fields by name."""

    method: str
    classes: list[str]
    label: str  # the training column of classes
    group: str | None  # the training column of subjects
    views: dict[str, list[int]]  # the positions of each view's features
    sources: list[TableEncoding]  # one for each training table


@dataclass(frozen=True, eq=False)
class SavedModel:
    """A fitted estimator, and how to read its inputs."""

    estimator: StagedClassifier
    description: ModelDescription


def model_record(description: ModelDescription, content: bytes) -> bytes:
    """The ``model.json`` that goes with the content of a ``model.skops``."""
    provenance = {
        "versions": {"dsfusion": __version__, "scikit-learn": sklearn.__version__},
        "sha256": hashlib.sha256(content).hexdigest(),
    }
    return json.dumps(MODEL.header | provenance | asdict(description)).encode() + b"\n"


def _encoding(stored: dict[str, Any]) -> TableEncoding:
    columns = [InputColumn(position, categories) for position, categories in stored["columns"]]
    return TableEncoding(stored["name"], stored["header"], stored["has_header"], stored["label"], columns)


def open_model(record: dict[str, Any], content: bytes, path: str) -> tuple[SavedModel, list[str]]:
    """The model in a parsed ``model.json`` and the content of the ``model.skops`` at ``path``; and any remarks."""
    if hashlib.sha256(content).hexdigest() != record["sha256"]:
        raise InputError(f"{path} is not the file that was saved. Copy the model again.")
    estimator = estimator_from_bytes(content, record["format_version"], path)
    description = ModelDescription(
        method=record["method"],
        classes=[str(name) for name in estimator.classes_],
        label=record["label"],
        group=record["group"],
        views=record["views"],
        sources=[_encoding(source) for source in record["sources"]],
    )

    # Only late fusion holds scikit-learn's own classifiers.
    remarks = []
    saved_with = record["versions"]["scikit-learn"]
    if description.method == "late-fusion" and saved_with != sklearn.__version__:
        remarks.append(
            f"The model was saved with scikit-learn {saved_with}, and this is {sklearn.__version__}. "
            "Check it on known rows."
        )
    return SavedModel(estimator, description), remarks
