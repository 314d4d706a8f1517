"""On a remote file system, a reader fetches only what it needs, and never takes a fault there for damage."""

import gzip
import zipfile

import numpy as np
import pytest
import wfdb
from scipy.io import savemat

from dsfusion_core import InputError
from dsfusion_core.foundation.spans import Span
from dsfusion_jobs.formats.images.archives import read_directory, read_members
from dsfusion_jobs.formats.images.arrays import locate_array
from dsfusion_jobs.formats.recordings.entries import Entry, find_recordings
from dsfusion_jobs.formats.recordings.opening import open_recording
from dsfusion_jobs.formats.recordings.plain import Hints
from dsfusion_jobs.storage.faults import StorageError
from support.far_files import FarFiles, far
from support.recordings import write_edf, write_wfdb

RATE_HZ = 100
# No sample is 0, which is what a range that was not fetched would give.
STEPS = np.random.default_rng(0).integers(1, 120, (3, 300_000))
LEADS = STEPS / 200
NAMES = ["I", "II", "V1"]
SPANS = [Span.bare(0, 7), Span.bare(1234.57, 1251.02), Span.bare(1495, 1505), Span.bare(2990.01, 3000)]
STACK = np.random.default_rng(1).integers(0, 1000, (500, 20, 20)).astype(">i2")


def as_wfdb(form):
    def write(path):
        options = {"fmt": [form] * 3, "adc_gain": [200] * 3, "baseline": [0] * 3, "write_dir": path.parent}
        wfdb.wrsamp(path.stem, RATE_HZ, ["mV"] * 3, NAMES, d_signal=STEPS.T, **options)

    return write


def as_segments(path):
    write_wfdb(path.with_name("s1"), LEADS[:, :150_000], RATE_HZ, NAMES)
    write_wfdb(path.with_name("s2"), LEADS[:, 150_000:], RATE_HZ, NAMES)
    path.write_text(f"{path.stem}/2 3 {RATE_HZ} 300000\ns1 150000\ns2 150000\n")


def as_two_files_with_skew_and_offset(path):
    skew, preamble = 5000, 10_001
    frames = np.c_[np.r_[STEPS[0], np.ones(skew)], np.r_[np.ones(skew), STEPS[1]]]
    path.with_name("a.dat").write_bytes(bytes(preamble) + frames.astype("<i2").tobytes())
    (STEPS[2] + 128).astype("u1").tofile(path.with_name("b.dat"))
    signals = [f"a.dat 16+{preamble}", f"a.dat 16:{skew}+{preamble}", "b.dat 80"]
    path.write_text(f"r 3 {RATE_HZ} 305000\n" + "".join(f"{signal} 200/mV\n" for signal in signals))
    with path.with_name("b.dat").open("ab") as file:
        file.write(bytes(skew))


def as_format_311(path):
    words = STEPS[0] | STEPS[1] << 10 | STEPS[2] << 20
    words.astype("<u4").tofile(path.with_suffix(".dat"))
    path.write_text(f"r 3 {RATE_HZ} 300000\n" + f"{path.stem}.dat 311 200/mV\n" * 3)


BY_RANGE = {
    **{f"f{form}.hea": as_wfdb(form) for form in ("16", "24", "32", "80", "212")},
    "f311.hea": as_format_311,
    "segments.hea": as_segments,
    "skewed.hea": as_two_files_with_skew_and_offset,
    "a.edf": lambda path: write_edf(path, [("ECG", lead, RATE_HZ, "mV") for lead in LEADS]),
    "rows.npy": lambda path: np.save(path, LEADS),
    "columns.npy": lambda path: np.save(path, LEADS.T.copy()),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(LEADS)),
    "epochs.npy": lambda path: np.save(path, LEADS.reshape(3, -1, 1000).swapaxes(0, 1).copy()),
}
WHOLE = {
    "flac.hea": as_wfdb("516"),
    "a.mat": lambda path: savemat(path, {"val": LEADS}, do_compression=True),
    "a.npz": lambda path: np.savez_compressed(path, val=LEADS),
    "a.csv": lambda path: np.savetxt(path, LEADS.T, "%.3f", ","),
}


def check_spans(files, path):
    with open_recording(files, Entry(far(path), Hints(RATE_HZ))) as recording:
        for span in SPANS:
            expected = LEADS[::-1, span.samples(RATE_HZ)]
            np.testing.assert_allclose(recording.read([2, 1, 0], span), expected, atol=1e-4)
    return recording


@pytest.mark.parametrize("name", BY_RANGE | WHOLE)
def test_spans_of_a_remote_recording(tmp_path, name):
    (BY_RANGE | WHOLE)[name](tmp_path / name)
    files = FarFiles()
    assert check_spans(files, tmp_path / name).seekable == (name in BY_RANGE)
    if name in BY_RANGE:
        assert files.bytes_read < sum(path.stat().st_size for path in tmp_path.iterdir()) / 5


@pytest.mark.parametrize("name", ["f212.hea", "a.edf", "rows.npy", "a.mat", "a.npz", "a.csv"])
def test_a_fault_at_any_read_is_one_of_storage(tmp_path, name):
    (BY_RANGE | WHOLE)[name](tmp_path / name)
    check_spans(sound := FarFiles(), tmp_path / name)
    for failing_read in np.unique(np.geomspace(1, sound.reads, 12).round()):
        with pytest.raises(StorageError, match="reset"):
            check_spans(FarFiles(failing_read), tmp_path / name)


def test_a_full_temporary_folder_is_a_fault_of_storage(tmp_path):
    np.save(tmp_path / "a.npy", LEADS)
    entry = Entry(far(tmp_path / "a.npy"), Hints(RATE_HZ))
    with pytest.raises(StorageError, match="No space"), open_recording(FarFiles(), entry):
        raise OSError(28, "No space left on device")


def test_listing_a_long_text_recording_reads_only_its_start(tmp_path):
    WHOLE["a.csv"](tmp_path / "a.csv")
    files = FarFiles()
    assert len(find_recordings(files, far(tmp_path), Hints()).entries) == 1
    assert files.bytes_read < (tmp_path / "a.csv").stat().st_size / 50


def save_gzipped(path):
    with gzip.open(path, "wb") as file:
        np.save(file, STACK)


@pytest.mark.parametrize(
    ("name", "save", "has_ranges"),
    [
        ("a.npy", lambda path: np.save(path, STACK), True),
        ("a.npz", lambda path: np.savez(path, other=STACK[:3], images=STACK), True),
        ("packed.npz", lambda path: np.savez_compressed(path, images=STACK), False),
        ("fortran.npy", lambda path: np.save(path, np.asfortranarray(STACK)), False),
        ("a.npy.gz", save_gzipped, False),
    ],
)
def test_rows_of_a_remote_array(tmp_path, name, save, has_ranges):
    save(tmp_path / name)
    files = FarFiles()
    array = locate_array(files, far(tmp_path / name), "images" if name.endswith("npz") else None)
    assert (array.shape, array.offset is not None) == (STACK.shape, has_ranges)
    if has_ranges:
        np.testing.assert_equal(array.read_range(files, range(490, 500)), STACK[490:])
    assert files.bytes_read < STACK.nbytes / 4
    first, second = array.read_through(files, [range(3, 5), range(400, 410)])
    np.testing.assert_equal([first, second], [STACK[3:5], STACK[400:410]])


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_LZMA])
def test_members_of_a_remote_archive(tmp_path, method):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", method) as archive:
        for number, rows in enumerate(STACK):
            archive.writestr(f"é/{number}", rows.tobytes())
    path = far(tmp_path / "a.zip")
    members = read_directory(FarFiles(), path)
    assert read_members(FarFiles(), path, [members[400], members[2]]) == [
        STACK[400].tobytes(),
        STACK[2].tobytes(),
    ]
    with pytest.raises(StorageError):
        read_members(FarFiles(failing_read=2), path, members)
    members[2].CRC ^= 1
    with pytest.raises(InputError, match="CRC"):
        read_members(FarFiles(), path, members)
