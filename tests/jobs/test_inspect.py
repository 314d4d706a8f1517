import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from dsfusion_jobs.cli import invoke
from dsfusion_jobs.inspect import command
from support.images import glyphs, save_images, save_npz


@pytest.fixture
def inspect(capsys, monkeypatch):
    """The exit status, and the output with single spaces. Spark cannot be started."""
    monkeypatch.delattr(command, "spark_session")

    def run(*arguments):
        status = invoke(["inspect", *map(str, arguments)])
        return status, re.sub(" +", " ", "".join(capsys.readouterr()))

    return run


def strap(path, rate_hz=125):
    """A simulated export: facts on top, a clock that misses 2 s, and a battery column."""
    times = np.delete(np.arange(10 * rate_hz), slice(3 * rate_hz, 5 * rate_hz)) / rate_hz
    table = pd.DataFrame({"time (s)": times, "ECG (uV)": np.sin(40 * times).round(3), "battery": 80})
    path.write_text("Patient name,Someone Simulated\n\n" + table.to_csv(index=False))
    return path


def test_a_recording(inspect, tmp_path):
    status, said = inspect(strap(tmp_path / "strap.csv"))
    assert status == 0
    for words in ("rate 125 Hz", "length 10 s", "3 to 5 s", "ECG: uV", "left out: it is a battery"):
        assert words in said
    assert "Someone" not in said


@pytest.mark.parametrize(
    ("columns", "flags", "words"),
    [
        (["time", "RR (ms)", "type"], [], "RR intervals"),
        (["beat_time", "type"], [], "beat times"),
        (["value"], ["--beats", "intervals"], "RR intervals"),
        (["RR (ms)", "weight"], [], "weight feature"),
    ],
)
def test_a_file_of_beats_is_told_from_a_table(inspect, tmp_path, columns, flags, words):
    lengths_ms = np.random.default_rng(0).integers(700, 900, 50)
    times_s = lengths_ms.cumsum() / 1000
    table = pd.DataFrame({"time": times_s, "beat_time": times_s, "RR (ms)": lengths_ms, "type": "N"})
    table.assign(value=lengths_ms, weight=lengths_ms / 10)[columns].to_csv(tmp_path / "t.csv", index=False)
    status, said = inspect(tmp_path / "t.csv", *flags)
    assert status == 0
    assert words in said


def test_a_manifest_with_a_file_that_cannot_be_read(inspect, tmp_path):
    strap(tmp_path / "a.csv")
    (tmp_path / "b.edf").write_bytes(b"")
    (tmp_path / "m.csv").write_text("path,subject,label,age\na.csv,s1,rest,30\nb.edf,s1,task,30\n")
    status, said = inspect(tmp_path / "m.csv")
    assert status == 3
    for words in (
        "1 subject: s1 (2)",
        "rest (1), task (1)",
        "age carried along",
        "cannot be read it is empty",
    ):
        assert words in said
    assert inspect(tmp_path / "b.edf")[0] == inspect(tmp_path / "absent")[0] == 2


def test_a_table(inspect, tmp_path):
    random = np.random.default_rng(0)
    columns = {"Id": range(40), "height": random.normal(size=40), "site": "north", "kind": ["a", "b"] * 20}
    pd.DataFrame(columns).to_csv(tmp_path / "t.csv", sep=";", index=False)
    status, said = inspect(tmp_path / "t.csv", "--label", "kind")
    assert status == 0
    for words in ("Id identifier", "height feature", "site left out", "kind label", "a (20), b (20)"):
        assert words in said


def test_images_in_each_form(inspect, tmp_path):
    images, labels = glyphs(2)
    folder = save_images(tmp_path / "t", images, [f"{label}/{k}.png" for k, label in enumerate(labels)])
    rows = pd.DataFrame(images.reshape(6, -1)).add_prefix("pixel")
    rows.insert(0, "label", labels)
    rows.to_csv(tmp_path / "t.csv", index=False)
    for path in (folder, save_npz(tmp_path / "t.npz", images, labels), tmp_path / "t.csv"):
        status, said = inspect(path)
        assert status == 0
        assert "12 x 12 pixels, grey" in said
        assert "3 labels: a (2), b (2), c (2)" in said

    pd.DataFrame({"array": images.reshape(6, -1).tolist(), "label": labels}).to_parquet(
        tmp_path / "t.parquet"
    )
    assert "shape of the first 144" in inspect(tmp_path / "t.parquet")[1]


def test_a_report_has_the_same_account(dsfusion, tmp_path):
    result = dsfusion("qrs", records=strap(tmp_path / "strap.csv"))
    (account,) = result.record["read_as"].values()
    assert account["facts"]["rate"] == "125 Hz"
    assert "How strap.csv was read" in result.report
    assert "Someone" not in result.report


def test_the_submit_file_does_not_take_this_command_for_pythons_inspect(capsys):
    assert invoke(["--submit-file"]) == 0
    file = capsys.readouterr().out.strip()
    done = subprocess.run([sys.executable, file, "--version"], capture_output=True, text=True, check=False)
    assert done.stdout.startswith("dsfusion"), done.stderr
