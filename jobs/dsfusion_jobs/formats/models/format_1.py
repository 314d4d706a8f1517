"""The migration of ``model.skops`` from format 1 to format 2, in memory.

Format 1 stored our objects as skops stores any, under the modules that their classes then lived in. Those are
gone, so the names are replaced before skops reads the file, and the fields afterwards.
"""

import io
import json
import zipfile
from typing import Any

_SCHEMA = "schema.json"  # a skops file is a zip of this tree of nodes, and of arrays
_STORED_NAMES = {
    "dsfusion_core.learning.committee.Committee": "dsfusion:committee",
    "dsfusion_core.learning.deep.DeepFeatures": "dsfusion:deep-features",
    "dsfusion_core.learning.late.Choice": "dsfusion:fusion-choice",
    "dsfusion_core.learning.late.LateFusion": "dsfusion:late-fusion",
    "dsfusion_core.learning.members.Member": "dsfusion:member",
    "dsfusion_core.learning.naps.Model": "dsfusion:sensor-model",
    "dsfusion_core.learning.naps.NAPS": "dsfusion:naps",
    "dsfusion_core.learning.rules.Skill": "dsfusion:member-skill",
    "dsfusion_core.learning.scaling.Scaler": "dsfusion:scaler",
    "dsfusion_core.learning.subjects.Subject": "dsfusion:subject-profile",
    "dsfusion_core.learning.subjects.Voter": "dsfusion:voter",
}


def _as_pair_node(node: dict[str, Any]) -> dict[str, Any]:
    """Turn the node of one of our objects into that of the tuple (stored name, fields). Leave any other."""
    name = _STORED_NAMES.get(f"{node.get('__module__')}.{node.get('__class__')}")
    if name is None or node.get("__loader__") != "ObjectNode":
        return node
    name_node = {
        "__module__": "builtins",
        "__class__": "str",
        "__loader__": "JsonNode",
        "__id__": name,  # skops reads the nodes of one id once
        "content": json.dumps(name),
        "is_json": True,
    }
    return node | {
        "__module__": "builtins",
        "__class__": "tuple",
        "__loader__": "TupleNode",
        "content": [name_node, node["content"]],
    }


def with_stored_names(content: bytes) -> bytes:
    """The same file, with each of our objects as a pair. Their fields are still those of format 1."""
    migrated = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(migrated, "w") as new:
        for name in old.namelist():
            if name == _SCHEMA:
                new.writestr(name, json.dumps(json.loads(old.read(name), object_hook=_as_pair_node)))
            else:
                new.writestr(name, old.read(name))
    return migrated.getvalue()


def _layer(arrays: list[Any]) -> tuple[str, dict[str, Any]]:
    weights, biases = arrays
    return "dsfusion:layer", {"weights": weights, "biases": biases}


def upgraded_fields(name: str, old: dict[str, Any]) -> dict[str, Any]:
    """The fields of one pair, as format 2 has them. Format 1 kept layers and trees as lists of arrays."""
    fields = dict(old)
    if name == "dsfusion:member":
        fields["classifier"] = fields.pop("model")
        fields["coefficients"] = fields.pop("factors")
    elif name == "dsfusion:naps":
        fields.pop("_channels", None)  # left over from fitting
    elif name == "dsfusion:sensor-model":
        arrays = zip(("feature", "threshold", "target", "roots"), fields["trees"], strict=True)
        fields["trees"] = ("dsfusion:bagged-trees", dict(arrays))
    elif name == "dsfusion:subject-profile":
        del fields["seconds"]  # the time of its fit, which no answer uses
    elif name == "dsfusion:voter":
        fields["layers"] = [_layer(arrays) for arrays in fields["layers"]]
    elif name == "dsfusion:deep-features":
        fields["_projection"] = fields.pop("_inputs")
        fields["_encoder"] = [_layer(arrays) for arrays in fields.pop("_layers")]
        fields["_svm"] = _layer(fields["_svm"])
    return fields
