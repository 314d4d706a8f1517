"""Labels and sources from the names of folders and files.

In the layout "class", each folder holds one class: ``7/a.png``. In the layout "source", each folder holds
one source, and the files are named for their classes: ``arial/7.png``.
"""

import posixpath
from dataclasses import dataclass

import numpy as np

from dsfusion_core import InputError
from dsfusion_core.foundation.errors import listing
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.shapes import is_colour_image
from dsfusion_core.matching.sources import rank_within
from dsfusion_jobs.formats.images.collection import ImageCollection
from dsfusion_jobs.formats.images.form import ArrayForm
from dsfusion_jobs.formats.images.levels import folder_levels, level_of_classes
from dsfusion_jobs.formats.tables.spellings import plain_label

# All chosen by hand.
_LEAST_FOLDERS_PER_STEM = 1.25  # on average, for file names to count as recurring
_SAMPLED_NAMES = 12  # of folders, and of stems
_SAMPLED_IMAGES = 400
_SAMPLED_PER_FOLDER = 5
_SAMPLED_SIDE_PIXELS = 64
_CLEAR_MARGIN = 0.02  # in mean correlation


@dataclass(frozen=True)
class _PathParts:
    """For ``set/7/a.png``: ``set/7``, ``7`` and ``a``. Each is text of shape (n_images,)."""

    folders: np.ndarray
    folder_names: np.ndarray
    stems: np.ndarray

    @property
    def has_several_folders(self) -> bool:
        return len(set(self.folders.tolist())) > 1


def _split_paths(collection: ImageCollection) -> _PathParts:
    paths = collection.names.tolist()
    folders = [posixpath.dirname(path) for path in paths]
    return _PathParts(
        folders=np.array(folders),
        folder_names=np.array([posixpath.basename(folder) for folder in folders]),
        stems=np.array([posixpath.splitext(posixpath.basename(path))[0] for path in paths]),
    )


def _sample(parts: _PathParts) -> np.ndarray:
    """The numbers of the images in the first few folders that have the commonest stems there."""
    first_folders = np.unique(parts.folders)[:_SAMPLED_NAMES]
    sample = np.flatnonzero(np.isin(parts.folders, first_folders))
    stems, counts = np.unique(parts.stems[sample], return_counts=True)
    commonest = stems[np.argsort(-counts, kind="stable")[:_SAMPLED_NAMES]]
    sample = sample[np.isin(parts.stems[sample], commonest)]
    return sample[:_SAMPLED_IMAGES]


def _correlations(collection: ImageCollection, sample: np.ndarray) -> np.ndarray:
    form = collection.usual_form()
    if is_colour_image(form.shape) or (len(form.shape) == 2 and not form.allows_gaps):
        form = ArrayForm(tuple(min(side, _SAMPLED_SIDE_PIXELS) for side in form.shape[:2]))
    images = [
        np.nan_to_num(form.conform(image, collection.path)) for image in collection.arrays(sample.tolist())
    ]
    unit_vectors = standardise(np.stack(images))
    return unit_vectors @ unit_vectors.T


def _folder_margin(collection: ImageCollection, parts: _PathParts) -> float:
    """How much more images correlate within a folder than within a file name."""
    sample = _sample(parts)
    correlations = _correlations(collection, sample)
    same_folder = np.equal.outer(parts.folders[sample], parts.folders[sample])
    same_stem = np.equal.outer(parts.stems[sample], parts.stems[sample])
    within_folders = correlations[same_folder & ~same_stem]
    within_stems = correlations[same_stem & ~same_folder]
    if len(within_folders) == 0 or len(within_stems) == 0:
        return 0.0
    return float(within_folders.mean() - within_stems.mean())


def _detect_layout(collection: ImageCollection, parts: _PathParts) -> str:
    """A folder for each source repeats its file names, but so may a folder for each class: then look."""
    stems = parts.stems.tolist()
    folder_and_stem_pairs = set(zip(parts.folders.tolist(), stems, strict=True))
    if len(folder_and_stem_pairs) < _LEAST_FOLDERS_PER_STEM * len(set(stems)):
        return "class"
    margin = _folder_margin(collection, parts)
    if abs(margin) < _CLEAR_MARGIN:
        raise InputError(
            f"{collection.path}: the same file names recur in its folders, which could be classes or sources. "
            "Pass --layout class or --layout source."
        )
    layout = "class" if margin > 0 else "source"
    collection.remarks.append(
        f"{collection.path}: file names recur across folders. Judging by which images look alike, each folder "
        f"was read as one {layout}. Pass --layout to settle it."
    )
    return layout


def _refuse_loose_files(collection: ImageCollection, parts: _PathParts) -> None:
    top = posixpath.commonpath(parts.folders.tolist())
    loose = collection.names[parts.folders == top]
    if loose.size:
        raise InputError(
            f"{collection.path}: {str(loose[0])!r} lies outside the folders of "
            "classes or sources. Move it into one, or remove it."
        )


def _classes_from_folders(collection: ImageCollection, parts: _PathParts) -> np.ndarray:
    levels = folder_levels(parts.folders)
    if len(levels) == 1:
        if (levels[0] != parts.folder_names).any():
            collection.remarks.append(
                f"{collection.path}: the folders inside those of the classes were merged into them."
            )
        return levels[0]
    sample = np.flatnonzero(rank_within(parts.folders) < _SAMPLED_PER_FOLDER)
    if len(sample) > _SAMPLED_IMAGES:
        folders = np.random.default_rng(0).permutation(np.unique(parts.folders))
        sample = sample[np.isin(parts.folders[sample], folders[: _SAMPLED_IMAGES // _SAMPLED_PER_FOLDER])]
    level = level_of_classes(
        collection.path, levels, parts.folders, sample, _correlations(collection, sample)
    )
    collection.remarks.append(
        f"{collection.path} has folders inside folders. Judging by which images look alike, those of level {level + 1} "
        f"were read as the classes: {listing(np.unique(levels[level]), 3)}."
    )
    return levels[level]


def label_templates(collection: ImageCollection, layout: str) -> None:
    """Set the collection's labels and sources from its paths. A single folder is one source."""
    parts = _split_paths(collection)
    if parts.has_several_folders:
        _refuse_loose_files(collection, parts)
    else:
        layout = "source"
    if layout == "auto":
        layout = _detect_layout(collection, parts)
    if layout == "class":
        collection.labels = (
            _classes_from_folders(collection, parts) if parts.has_several_folders else parts.folder_names
        )
    else:
        # The k-th pages of a folder's stacks form a source of their own.
        collection.labels = parts.stems
        collection.sources = np.char.add(
            parts.folders, [f"[{page + 1}]" if page else "" for page in collection.pages]
        )


def _are_in(names: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """However their accents are encoded."""
    distinct, inverse = np.unique(names, return_inverse=True)
    known = set(map(plain_label, frame.tolist()))
    return np.array([plain_label(name) in known for name in distinct.tolist()])[inverse]


def label_candidates(collection: ImageCollection, layout: str, frame: np.ndarray) -> None:
    """Set the collection's labels from its folders or file names, where those name classes in the frame."""
    parts = _split_paths(collection)
    levels = [parts.folder_names, *(folder_levels(parts.folders) if parts.has_several_folders else [])]
    folder_names = max(levels, key=lambda level: _are_in(level, frame).sum())
    by_folder = _are_in(folder_names, frame).any() and (parts.folders != "").all()
    # Loose files numbered 0.png to 9.png are more often a count than ten labels.
    by_stem = _are_in(parts.stems, frame).all() and (layout == "source" or parts.has_several_folders)
    if by_folder and by_stem:
        if layout == "auto":
            layout = _detect_layout(collection, parts)
        by_folder = layout == "class"
    if by_folder:
        collection.labels = folder_names
    elif by_stem:
        collection.labels = parts.stems
    elif parts.has_several_folders:
        collection.remarks.append(
            f"The folders in {collection.path} name no class of the templates, so accuracy is not scored."
        )
