"""Listing and reading, with no Spark, on a file system that can only stat, list and open."""

import io
import zipfile

import numpy as np
import pytest
from PIL import Image

from dsfusion_core import InputError
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.images.listing import list_candidates, list_templates
from dsfusion_jobs.formats.recordings.entries import find_recordings
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.formats.recordings.pieces import Piece, plan_pieces, read_piece, remarks_from_notes
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.storage.files import File, FileSystem

ROOT = "memory://data"
PICTURE = np.arange(12, dtype=np.uint8).reshape(3, 4)


class InMemory(FileSystem):
    def __init__(self, files):
        self.contents = {f"{ROOT}/{name}": content for name, content in files.items()}

    def stat(self, path):
        if path in self.contents:
            return File(path, len(self.contents[path]))
        return File(path, 0, is_folder=True) if self.list_folder(path) else None

    def list_folder(self, folder):
        below = [path.removeprefix(f"{folder}/") for path in self.contents if path.startswith(f"{folder}/")]
        return [self.stat(f"{folder}/{name}") for name in sorted({path.split("/")[0] for path in below})]

    def open(self, path):
        return io.BytesIO(self.contents[self.file(path).path])


def png():
    content = io.BytesIO()
    Image.fromarray(PICTURE).save(content, "PNG")
    return content.getvalue()


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in files.items():
            archive.writestr(name, member)
    return content.getvalue()


@pytest.mark.parametrize("packed", [False, True])
def test_folders_name_the_classes_and_other_files_are_remarked_on(packed):
    tree = {
        "dog/c.png": png(),
        "cat/b.png": png(),
        "cat/a.png": png(),
        "notes.txt": b"x",
        "cat/.DS_Store": b"x",
    }
    files = {"t": zipped(tree)} if packed else {f"t/{name}": content for name, content in tree.items()}
    templates = list_templates(InMemory(files), f"{ROOT}/t", None, "auto")
    assert templates.names.tolist() == ["cat/a.png", "cat/b.png", "dog/c.png"]
    assert templates.labels.tolist() == ["cat", "cat", "dog"]
    assert templates.remarks == [f"{ROOT}/t: passed over 1 files that are not images: 'notes.txt'."]
    np.testing.assert_equal(list(templates.arrays([2])), [PICTURE])


def test_a_manifest_whose_label_no_template_has():
    storage = InMemory({"m.csv": b"path,label\nx/a.png,cat\nb.png,fox\n", "x/a.png": png(), "b.png": png()})
    candidates = list_candidates(storage, f"{ROOT}/m.csv", None, "auto", np.array(["cat", "dog"]))
    assert [file.path for file in candidates.files] == [
        f"{ROOT}/{name}" for name in ("m.csv", "x/a.png", "b.png")
    ]
    assert "('fox'); they count as errors" in candidates.remarks[0]


def test_a_missing_file_is_named():
    with pytest.raises(InputError, match=r"line 2: Cannot read memory://data/a\.png"):
        list_templates(InMemory({"m.csv": b"path,label\na.png,cat\n"}), f"{ROOT}/m.csv", None, "auto")


def test_recordings_are_listed_opened_and_cut():
    samples = "ecg\n" + "".join(f"{k}\n" for k in range(40))
    storage = InMemory(
        {"m.csv": b"path,rate,site\na.csv,10,north\nb.csv,10,south\n", "a.csv": samples.encode()}
    )
    present, absent = find_recordings(storage, f"{ROOT}/m.csv", Hints()).entries
    assert (present.name, present.columns, absent.missing) == ("a", {"site": "north"}, f"{ROOT}/b.csv")

    def second_second(entry, _):
        return [Piece(entry, Span.bare(1, 2), [0])]

    with open_recording(storage, present) as recording:
        (piece,) = plan_pieces(present, recording, second_second)
        np.testing.assert_equal(read_piece(piece, recording).signals, [np.arange(10, 20)])
    assert piece.entry.path == f"{ROOT}/a.csv"


def test_a_note_that_many_records_share_is_one_remark():
    notes = [(record, "it is short") for record in "aabcde"] + [("b", "it is flat")]
    assert remarks_from_notes(notes) == ["a, b, c and 2 more: it is short.", "b: it is flat."]
