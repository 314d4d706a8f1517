"""What a name in ``--sets`` means: SET, module:name, or either with :KIND for another kind of channel."""

import importlib
from contextlib import suppress

from dsfusion_core.features import SETS, FeatureSet
from dsfusion_core.foundation.errors import InputError, suggestion
from dsfusion_jobs.features.options import HEART, MODALITIES, AppliedSet


def _imported(name: str) -> FeatureSet:
    module, _, attribute = name.partition(":")
    try:
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError) as error:
        if module in SETS:
            raise InputError(
                f"--sets {name}: {attribute!r} is no kind of channel. {suggestion(attribute, MODALITIES)}"
            ) from None
        raise InputError(
            f"--sets {name}: {error}. Put the module on PYTHONPATH, or ship it with --py-files."
        ) from None
    if not isinstance(found, FeatureSet):
        raise InputError(
            f"--sets {name} is a {type(found).__name__}. Make it a dsfusion_core.features.FeatureSet."
        )
    return found


def _by_name(name: str) -> FeatureSet:
    if ":" in name:
        return _imported(name)
    if name not in SETS:
        raise InputError(f"--sets: there is no set {name!r}. {suggestion(name, list(SETS))}")
    return SETS[name]


def _on_own_channels(feature_set: FeatureSet) -> AppliedSet:
    return AppliedSet(feature_set, HEART if feature_set.modality == "ecg" else feature_set.modality)


def find_set(name: str) -> AppliedSet:
    """A user's ``module:name`` wins where the same text could also be SET:KIND."""
    base, _, kind = name.rpartition(":")
    kind = kind.lower()
    if not base or kind not in MODALITIES:
        return _on_own_channels(_by_name(name))
    with suppress(InputError):
        return _on_own_channels(_imported(name))

    is_module_or_typo = ":" not in base and base not in SETS
    if is_module_or_typo:
        raise InputError(
            f"--sets {name}: there is no set {base!r}, nor a module of that name that has a FeatureSet called "
            f"{kind}. {suggestion(base, list(SETS))}"
        )
    feature_set = _by_name(base)
    if feature_set.modality != "ecg":
        return AppliedSet(feature_set, kind)
    if kind != "ecg":
        raise InputError(
            f"--sets {name}: {base} works only on ECG. To use a channel as ECG, name it in --leads."
        )
    return _on_own_channels(feature_set)


def is_one_of(applied: AppliedSet, *names: str) -> bool:
    """Whether it is one of these built-in sets, on any kind of channel."""
    return any(applied.feature_set.compute is SETS[name].compute for name in names)


def uses_bank(sets: dict[str, AppliedSet]) -> bool:
    """Whether any set may read the filter bank. A user's own may."""
    return any(
        is_one_of(one, "intensity", "complexity") or not is_one_of(one, *SETS) for one in sets.values()
    )
