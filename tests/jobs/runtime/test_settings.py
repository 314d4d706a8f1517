import importlib
import re
from pathlib import Path

import pytest

from dsfusion_jobs.cli import JOBS
from dsfusion_jobs.match.robustness.job import Settings
from dsfusion_jobs.runtime.settings import JobSettings, build

CONF = Path(__file__).parents[3] / "conf"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("heading", ["", "[robustness]\r\n"])
def test_flags_win_over_the_file(tmp_path, encoding, heading):
    text = (
        heading
        + 'templates = "é"\r\nholdout = 0.5\r\nNoise-On = "candidates"\r\nnoise = [0.1]\r\nseed = 4\r\n'
    )
    (tmp_path / "c.toml").write_bytes(text.encode(encoding))
    settings = build(Settings, "robustness", str(tmp_path / "c.toml"), {"noise": "0, 0.5"})
    assert (settings.templates, settings.noise_on, settings.noise, settings.seed) == (
        "é",
        "candidates",
        [0, 0.5],
        4,
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('templtes = "x"', ["c.toml", "'templtes'", "Did you mean 'templates'"]),
        ("templates = x", ["c.toml", "line 1"]),
        ('templates = "x"\npartitions = 0', ["c.toml", "partitions", "got 0"]),
        ("seed = 1", ["needs --templates"]),
        ('templates = "x"', ["--candidates"]),
    ],
)
def test_bad_settings(dsfusion, tmp_path, text, words):
    (tmp_path / "c.toml").write_text(text)
    assert dsfusion("match", config=tmp_path / "c.toml").refused(*words)


@pytest.mark.parametrize("job", sorted(set(JOBS) - {"demo", "pipeline"}))
def test_each_job_has_a_file_that_shows_all_its_settings(job):
    model, path = importlib.import_module(JOBS[job]).Settings, CONF / f"{job}.toml"
    assert build(model, job, str(path), {}).out == f"runs/{job}"
    shown = set(re.findall(r"^(?:# )?(\w+) = ", path.read_text(), re.MULTILINE))
    assert shown - set(JobSettings.model_fields) == set(model.model_fields) - set(JobSettings.model_fields)
