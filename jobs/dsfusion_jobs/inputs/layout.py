"""Labels and sources from the names of folders and files."""

import posixpath

import numpy as np

from dsfusion_core import InputError
from dsfusion_core.matching.correlation import standardise
from dsfusion_jobs.formats.images.decoding import conform
from dsfusion_jobs.inputs.collection import ImageCollection
from dsfusion_jobs.runtime.run import Run

_SAMPLE_SIDE = 12
_CLEAR_LEAD = 0.02


def _parts(collection: ImageCollection) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each file's folder, that folder's own name, and the file's stem."""
    assert collection.names is not None
    split = [posixpath.split(name) for name in collection.names.tolist()]
    folders = [folder for folder, _ in split]
    stems = [posixpath.splitext(name)[0] for _, name in split]
    return np.array(folders), np.array([*map(posixpath.basename, folders)]), np.array(stems)


def _lead_of_folders(collection: ImageCollection, folders: np.ndarray, stems: np.ndarray) -> float:
    """How much more images correlate within a folder than within a file name."""
    sample = np.flatnonzero(np.isin(folders, np.unique(folders)[:_SAMPLE_SIDE]))
    names, counts = np.unique(stems[sample], return_counts=True)
    sample = sample[np.isin(stems[sample], names[np.argsort(-counts, kind="stable")[:_SAMPLE_SIDE]])][:400]
    shape = collection.usual_shape()
    shape = (min(shape[0], 64), min(shape[1], 64)) if len(shape) == 2 else shape
    unit = standardise(
        np.stack([conform(a, shape, collection.path) for a in collection.arrays(sample.tolist())])
    )
    correlations = unit @ unit.T
    same_folder, same_stem = (np.equal.outer(part[sample], part[sample]) for part in (folders, stems))
    within = [correlations[same_folder & ~same_stem], correlations[same_stem & ~same_folder]]
    return float(within[0].mean() - within[1].mean()) if all(map(len, within)) else 0.0


def _detect(run: Run, collection: ImageCollection, folders: np.ndarray, stems: np.ndarray) -> str:
    """A folder for each source repeats its file names, but so may a folder for each class: then look."""
    pairs = len(set(zip(folders.tolist(), stems.tolist(), strict=True)))
    if 1.25 * len(set(stems.tolist())) > pairs:
        return "class"
    lead = _lead_of_folders(collection, folders, stems)
    if abs(lead) < _CLEAR_LEAD:
        raise InputError(
            f"{collection.path}: the same file names recur in its folders, which could be classes or sources. "
            "Pass --layout class or --layout source."
        )
    layout = "class" if lead > 0 else "source"
    run.warn(
        f"{collection.path}: file names recur across folders. Judging by which images look alike, each folder "
        f"was read as one {layout}. Pass --layout to settle it."
    )
    return layout


def label_templates(run: Run, collection: ImageCollection, layout: str) -> None:
    folders, folder_names, stems = _parts(collection)
    if len(set(folders.tolist())) == 1:
        layout = "source"
    else:
        top = posixpath.commonpath(folders.tolist())
        if (loose := np.flatnonzero(folders == top)).size:
            raise InputError(
                f"{collection.path}: {str(collection.names[loose[0]])!r} lies outside the folders of "  # type: ignore[index]
                "classes or sources. Move it into one, or remove it."
            )
        if layout == "auto":
            layout = _detect(run, collection, folders, stems)
    collection.labels, collection.sources = (folder_names, None) if layout == "class" else (stems, folders)


def label_candidates(run: Run, collection: ImageCollection, layout: str, frame: np.ndarray) -> None:
    """Folders or file names are labels only where they name the templates' classes."""
    folders, folder_names, stems = _parts(collection)
    by_folder = np.isin(folder_names, frame).any() and (folders != "").all()
    # Loose files numbered 0.png to 9.png are more often a count than ten labels.
    by_stem = np.isin(stems, frame).all() and (layout == "source" or len(set(folders.tolist())) > 1)
    if by_folder and by_stem:
        by_folder = (_detect(run, collection, folders, stems) if layout == "auto" else layout) == "class"
    if by_folder or by_stem:
        collection.labels = folder_names if by_folder else stems
    elif len(set(folders.tolist())) > 1:
        run.warn(
            f"The folders in {collection.path} name no class of the templates, so accuracy is not scored."
        )
