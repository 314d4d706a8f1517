"""The migration of ``model.skops`` from format 2 to format 3, in memory.

Format 3 adds what a model knows of its training rows. That cannot be made up for an older model, so it is left out,
and the classes' own defaults then make the model answer as it did. Only the new settings are filled in.
"""

from typing import Any

_NEW_SETTINGS: dict[str, dict[str, Any]] = {
    "dsfusion:naps": {"responses": "all"},
    "dsfusion:committee": {"views": None, "bootstrap_vote": False},
    "dsfusion:deep-features": {"views": None},
}


def upgraded_fields(name: str, old: dict[str, Any]) -> dict[str, Any]:
    """The fields of one pair, as format 3 has them."""
    return _NEW_SETTINGS.get(name, {}) | old
