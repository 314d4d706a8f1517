"""Time for each lead against the peers, and a 24-hour record. Parts: leads, day."""

import tempfile

import neurokit2
import numpy as np
import pyarrow.parquet as pq
import sleepecg
import wfdb
from threadpoolctl import threadpool_limits

from common import best_time, choose, measure_job
from dsfusion_core.ecg import fusion_beats, pan_tompkins
from ecg_data import HELD_OUT, RATE_HZ, signals


def leads() -> None:
    records = [signals(f"mitdb/{name}") for name in HELD_OUT[:5]]
    detectors = {
        "sleepecg": lambda x: [sleepecg.detect_heartbeats(lead, RATE_HZ) for lead in x],
        "pan-tompkins": lambda x: [pan_tompkins(lead, RATE_HZ) for lead in x],
        "NeuroKit2": lambda x: [
            neurokit2.ecg_findpeaks(neurokit2.ecg_clean(lead, RATE_HZ), RATE_HZ) for lead in x
        ],
        "fusion": lambda x: fusion_beats(x, RATE_HZ),
        "fusion, one lead at a time": lambda x: [fusion_beats(lead, RATE_HZ) for lead in x],
        "fusion on noise": lambda x: fusion_beats(noise, RATE_HZ),
        "fusion, half flat": lambda x: fusion_beats(x * (np.arange(x.shape[1]) // 36_000 % 2), RATE_HZ),
    }
    noise = np.random.default_rng(0).normal(size=records[0].shape)
    with threadpool_limits(1):
        for name, detect in detectors.items():
            print(
                f"{name}: {100 * best_time(lambda d=detect: [d(x) for x in records]):.1f} ms for each lead of 30 min"
            )


def day() -> None:
    """The day is 48 half-hours of MIT-BIH end to end."""
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for name, count in (("short", 1), ("day", 48)):
            values = np.hstack(
                [signals(f"mitdb/{HELD_OUT[k % 11]}")[:, : 1800 * RATE_HZ] for k in range(count)]
            )
            (values.T * 200).round().astype("<i2").tofile(f"{folder}/{name}.dat")
            with open(f"{folder}/{name}.hea", "w") as header:
                header.write(
                    f"{name} 2 360 {values.shape[1]}\n"
                    + "".join(f"{name}.dat 16 200 16 0 0 0 0 {lead}\n" for lead in ("II", "V1"))
                )
            runs.append(measure_job("qrs", "--records", f"{folder}/{name}.hea", out=f"{folder}/{name}-run"))
            print(name, runs[-1])
        print(runs[1].against(runs[0]))
        whole = fusion_beats(wfdb.rdrecord(f"{folder}/day").p_signal.T, RATE_HZ).samples
        pieces = pq.read_table(f"{folder}/day-run/beats.parquet")["sample"].to_numpy()
        print(f"{len(whole):,} beats; the same in pieces: {np.array_equal(whole, pieces)}")


if __name__ == "__main__":
    choose({"leads": leads, "day": day})
