"""A pipeline that runs every job on small simulated inputs."""

import numpy as np
import pandas as pd

from dsfusion_core.simulation.recordings import simulated_eeg
from support.images import glyphs, save_npz
from support.recordings import heart, write_edf

PIPELINE = """
partitions = 2
[values]
inputs = ""
[steps]
match = { templates = "{inputs}/t.npz", holdout = 0.3, as_source = "camera" }
robustness = { templates = "{inputs}/t.npz", holdout = 0.3, sources = 3, noise = 0.2, trials = 1 }
combine = { evidence = "@match/evidence" }
qrs = { records = "{inputs}/m.csv" }
simulate = { records = "{inputs}/m.csv", windows = 1, snr = 0, trials = 4, noise = "white" }
features = { manifest = "{inputs}/m.csv", window = 4 }
compare = { table = "@features/features", group = "subject" }
classify = { table = "@features/features", group = "subject", members = "lda,tree" }
predict = { model = "@classify", table = "@features/features" }
"""


def write_inputs(folder):
    save_npz(folder / "t.npz", *glyphs(12))
    lines = ["path,subject,label"]
    for k in range(6):
        eeg = simulated_eeg(62, 128, np.random.default_rng(k), {10: 5 + 9 * (k % 2)})
        write_edf(folder / f"{k}.edf", [("Cz", eeg, 128, "uV"), ("ECG", heart(62, 128, k)[0][0], 128, "mV")])
        lines.append(f"{k}.edf,{k // 2},{'ab'[k % 2]}")
    (folder / "m.csv").write_text("\n".join(lines))
    (folder / "all.toml").write_text(PIPELINE)
    return folder / "all.toml"


def assert_same_tables(first, second):
    paths = sorted(path.relative_to(first) for path in first.rglob("*.parquet"))
    assert paths == sorted(path.relative_to(second) for path in second.rglob("*.parquet"))
    assert paths
    for path in paths:
        ours, theirs = (
            pd.read_parquet(root / path).drop(columns="seconds", errors="ignore") for root in (first, second)
        )
        # match describes arrays in float32, whose rounding depends on how many threads BLAS has.
        tolerance = 1e-4 if path.stem == "matches" else 1e-9
        pd.testing.assert_frame_equal(ours, theirs, atol=tolerance, obj=str(path))
