"""A fitted estimator as the bytes of ``model.skops``, and back, without pickle.

Since format 2, each object of ours is stored as the pair ``("dsfusion:NAME", {field: value})``. The file names none
of our modules, so a class may move or be renamed. Its stored name and its fields may change only with a new
format version and a migration, such as ``format_1``. A template classifier's matcher is stored as a library stores it.
"""

from collections.abc import Callable
from typing import Any

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_core.learning import NAPS, Committee, DeepFeatures, LateFusion, TemplateClassifier
from dsfusion_core.learning.checks.gauge import Gauge
from dsfusion_core.learning.checks.habits import Habits
from dsfusion_core.learning.checks.watch import Watch, WatchedPart
from dsfusion_core.learning.committee.subjects import SubjectProfile
from dsfusion_core.learning.committee.voters import Voter
from dsfusion_core.learning.committee.voting import NewPerson
from dsfusion_core.learning.late_fusion.choice import FusionChoice
from dsfusion_core.learning.late_fusion.members import Member
from dsfusion_core.learning.late_fusion.mixing import Mixing
from dsfusion_core.learning.naps.bagging import BaggedTrees
from dsfusion_core.learning.naps.sensors import SensorModel
from dsfusion_core.learning.shared.contract import StagedClassifier
from dsfusion_core.learning.shared.layers import Layer
from dsfusion_core.learning.shared.rules import MemberSkill
from dsfusion_core.learning.shared.scaling import Scaler
from dsfusion_core.matching.library import MemoryLibrary
from dsfusion_core.matching.matcher import Matcher
from dsfusion_core.matching.sources import Sources
from dsfusion_jobs.formats.library.objects import objects_from_bytes, objects_to_bytes
from dsfusion_jobs.formats.models import format_1, format_2

_PREFIX = "dsfusion:"
_CLASSES: dict[str, type] = {
    "dsfusion:late-fusion": LateFusion,
    "dsfusion:member": Member,
    "dsfusion:member-skill": MemberSkill,
    "dsfusion:fusion-choice": FusionChoice,
    "dsfusion:mixing": Mixing,
    "dsfusion:naps": NAPS,
    "dsfusion:sensor-model": SensorModel,
    "dsfusion:bagged-trees": BaggedTrees,
    "dsfusion:committee": Committee,
    "dsfusion:subject-profile": SubjectProfile,
    "dsfusion:new-person": NewPerson,
    "dsfusion:voter": Voter,
    "dsfusion:deep-features": DeepFeatures,
    "dsfusion:layer": Layer,
    "dsfusion:scaler": Scaler,
    "dsfusion:watch": Watch,
    "dsfusion:watched-part": WatchedPart,
    "dsfusion:gauge": Gauge,
    "dsfusion:habits": Habits,
    "dsfusion:template-classifier": TemplateClassifier,
    "dsfusion:sources": Sources,
}
_MATCHER = "dsfusion:matcher"
_LIBRARY = "dsfusion:library"
_STORED_NAMES = {kind: name for name, kind in _CLASSES.items()}

# What scikit-learn's classifiers hold, beyond the types that skops trusts by itself.
_TRUSTED = {
    "numpy.dtype",
    "sklearn.neural_network._stochastic_optimizers.AdamOptimizer",
    "sklearn.tree._tree.Tree",
}
_DEFLATE = 8  # the method's number in a zip file


def _map_items(convert: Callable[[Any], Any], value: Any) -> Any:
    """Convert the items of a plain list, tuple or dict. Anything else stays as it is."""
    if type(value) is dict:
        return {key: convert(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(convert(item) for item in value)
    return value


def _as_pairs(value: Any) -> Any:
    """Replace each object of ours, at any depth, by its stored name and its fields."""
    if type(value) is Matcher:
        return _MATCHER, {"content": objects_to_bytes(value)}
    if type(value) is MemoryLibrary:  # without its described templates, which it can make again
        return _LIBRARY, _as_pairs({"sources": value.sources, "frame": value.frame})
    if type(value) in _STORED_NAMES:
        return _STORED_NAMES[type(value)], _as_pairs(vars(value))
    return _map_items(_as_pairs, value)


def _is_pair(value: Any) -> bool:
    return type(value) is tuple and len(value) == 2 and str(value[0]).startswith(_PREFIX)


def _not_ours(path: str, names: list[str]) -> InputError:
    return InputError(f"{path} holds {listing(names)}, which no dsfusion model does, so it was not loaded.")


def estimator_to_bytes(estimator: StagedClassifier) -> bytes:
    """The content of ``model.skops``, in the current format."""
    import skops.io  # slow to import

    return skops.io.dumps(_as_pairs(estimator), compression=_DEFLATE)


def estimator_from_bytes(content: bytes, format_version: int, path: str) -> StagedClassifier:
    """The estimator in a ``model.skops`` of any format. ``path`` names the file in errors."""
    import skops.io

    if format_version == 1:
        content = format_1.with_stored_names(content)
    types = skops.io.get_untrusted_types(data=content)
    if not set(types) <= _TRUSTED:
        raise _not_ours(path, sorted(set(types) - _TRUSTED))

    def as_objects(value: Any) -> Any:
        if not _is_pair(value):
            return _map_items(as_objects, value)
        name, fields = value
        if name == _MATCHER:
            return objects_from_bytes(fields["content"], path)
        if name == _LIBRARY:
            return MemoryLibrary(**as_objects(fields))
        if name not in _CLASSES:
            raise _not_ours(path, [name])
        if format_version == 1:
            fields = format_1.upgraded_fields(name, fields)
        if format_version <= 2:
            fields = format_2.upgraded_fields(name, fields)
        # As skops and pickle do, set the state without calling the constructor.
        instance: object = object.__new__(_CLASSES[name])
        vars(instance).update(as_objects(fields))
        return instance

    return as_objects(skops.io.loads(content, trusted=types))
