"""Which level of a deep tree of folders holds the classes: ``train/cat/a.png``, or ``cat/monday/a.png``."""

import posixpath

import numpy as np

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import listing

_SPLITS = {
    "templates": ("train", "training"),
    "candidates": ("test", "testing", "val", "valid", "validation", "dev"),
}
_CLEAR_MARGIN = 0.02  # in mean correlation; chosen by hand
_NAMES_SHOWN = 3


def folder_levels(folders: np.ndarray) -> list[np.ndarray]:
    """For each level below the folder that they all share, down to the shallowest file: each image's folder there."""
    distinct, inverse = np.unique(folders, return_inverse=True)
    top = posixpath.commonpath(distinct.tolist())
    parts = [folder.removeprefix(top).strip("/").split("/") for folder in distinct.tolist()]
    return [np.array(names)[inverse] for names in zip(*parts, strict=False)]


def split_to_take(names: list[str], role: str) -> str | None:
    """In a tree that is divided into train and test, the start of the paths that suit "templates" or "candidates"."""
    top = posixpath.commonpath([posixpath.dirname(name) for name in names]) if names else ""
    prefix = f"{top}/" if top else ""
    splits = {name.removeprefix(prefix).partition("/")[0] for name in names}
    by_key = {split.casefold(): split for split in splits}
    if len(splits) < 2 or not by_key.keys() <= {*_SPLITS["templates"], *_SPLITS["candidates"]}:
        return None
    return next((f"{prefix}{by_key[split]}/" for split in _SPLITS[role] if split in by_key), None)


def _gain(correlations: np.ndarray, are_alike: np.ndarray, are_unlike: np.ndarray) -> float:
    if not are_alike.any() or not are_unlike.any():
        return np.nan
    return float(correlations[are_alike].mean() - correlations[are_unlike].mean())


def level_of_classes(
    path: str, levels: list[np.ndarray], folders: np.ndarray, sample: np.ndarray, correlations: np.ndarray
) -> int:
    """By which images look alike. ``correlations`` are those among the images that ``sample`` numbers."""
    same_folder = np.equal.outer(folders[sample], folders[sample])
    same_name = [np.equal.outer(level[sample], level[sample]) for level in levels]

    # A level holds the classes if its images are alike even across their innermost folders.
    gains = np.array([_gain(correlations, same & ~same_folder, ~same) for same in same_name])

    # Innermost folders whose names never recur are judged against their neighbours, if that says more.
    if np.isnan(gains[-1]):
        within = same_folder & ~np.eye(len(sample), dtype=bool)
        neighbours = same_name[-2] & ~same_folder
        gains[-1] = _gain(correlations, within, neighbours if neighbours.any() else ~same_folder)

    second, best = np.sort(np.nan_to_num(gains))[-2:]
    if best < _CLEAR_MARGIN or second > best / 2:
        shown = " or ".join(f"({listing(np.unique(level), _NAMES_SHOWN)})" for level in levels)
        raise InputError(
            f"{path} has folders inside folders, and the classes could be {shown}. "
            "Give a manifest with the columns path and label, or pass --template-labels."
        )
    return int(np.nanargmax(gains))
