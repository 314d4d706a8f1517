"""A saved model: ``model.json`` says what it reads, and ``model.skops`` holds the estimator, without pickle."""

import hashlib
import json
from dataclasses import asdict, dataclass
from typing import Any

import sklearn

from dsfusion_core import __version__
from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.learning.base import Fuser
from dsfusion_jobs.formats.models.encoding import Source
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.storage.publishing import Kind, read_record

MODEL = Kind("model", 1, "--model")
# Stored models name these classes and their fields, so moving or changing one needs a new format version.
_OURS = (
    "committee.Committee deep.DeepFeatures late.Choice late.LateFusion members.Member naps.Model naps.NAPS "
    "rules.Skill scaling.Scaler subjects.Subject subjects.Voter"
)
_TRUSTED = {f"dsfusion_core.learning.{name}" for name in _OURS.split()} | {
    "numpy.dtype",
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.tree._tree.Tree",
}


@dataclass(frozen=True, eq=False)
class Model:
    """views: the positions of each view's features. label and group: the columns' names in training."""

    estimator: Fuser
    sources: list[Source]
    views: dict[str, list[int]]
    label: str
    group: str | None


def dumps(estimator: Fuser) -> bytes:
    import skops.io

    return skops.io.dumps(estimator, compression=8)


def save_model(
    run: Run, folder: str, content: bytes, description: dict[str, Any], sources: list[Source]
) -> None:
    versions = {"dsfusion": __version__, "scikit-learn": sklearn.__version__}
    record = (
        MODEL.header | description | {"versions": versions, "sha256": hashlib.sha256(content).hexdigest()}
    )
    run.storage.write(f"{folder}/model.skops", content)
    run.storage.write(
        f"{folder}/model.json", json.dumps(record | {"sources": list(map(asdict, sources))}).encode() + b"\n"
    )


def load_model(run: Run, path: str) -> Model:
    """From the folder of a classify run, or from its ``model`` folder."""
    import skops.io

    folder = f"{path}/model" if run.storage.exists(f"{path}/model/model.json") else path
    record = read_record(run.storage, folder, MODEL) if run.storage.exists(f"{folder}/model.json") else None
    if record is None:
        raise InputError(f"--model {path} holds no model. Give the folder that classify wrote.")
    run.fingerprint(path, [run.storage.file(f"{folder}/model.{ending}") for ending in ("json", "skops")])
    content = run.storage.read(f"{folder}/model.skops")
    if hashlib.sha256(content).hexdigest() != record["sha256"]:
        raise InputError(f"{folder}/model.skops is not the file that was saved. Copy the model again.")
    types = skops.io.get_untrusted_types(data=content)
    if strange := sorted(set(types) - _TRUSTED):
        raise InputError(
            f"{folder}/model.skops holds {listing(strange)}, which no dsfusion model does, so it was not loaded."
        )
    if (saved := record["versions"]["scikit-learn"]) != sklearn.__version__ and record[
        "method"
    ] == "late-fusion":
        run.warn(
            f"The model was saved with scikit-learn {saved}, and this is {sklearn.__version__}. Check it on known rows."
        )
    sources = [Source(**source) for source in record["sources"]]
    return Model(
        skops.io.loads(content, trusted=types), sources, record["views"], record["label"], record["group"]
    )
