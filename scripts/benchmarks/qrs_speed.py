"""Time for each lead against the peers, and a 24-hour record. Parts: leads, day."""

import tempfile

import numpy as np
import pyarrow.parquet as pq
import sleepecg
import wfdb
from threadpoolctl import threadpool_limits

from common import best_time, choose, measure_job
from dsfusion_core.ecg import fusion_beats, pan_tompkins
from ecg_data import HELD_OUT, RATE_HZ, signals
from qrs_accuracy import with_neurokit

ANIMAL_RATE_HZ = 1000


def half_flat(record: np.ndarray) -> np.ndarray:
    """With every other 100 s set to zero."""
    turns = np.arange(record.shape[1]) // (100 * RATE_HZ)
    return np.where(turns % 2 == 1, record, 0)


def leads() -> None:
    """Each detector on one core."""
    records = [signals(f"mitdb/{name}") for name in HELD_OUT[:5]]
    n_leads = sum(len(record) for record in records)
    noise = np.random.default_rng(0).normal(size=records[0].shape)
    detectors = {
        "sleepecg": lambda x: [sleepecg.detect_heartbeats(lead, RATE_HZ) for lead in x],
        "pan-tompkins": lambda x: [pan_tompkins(lead, RATE_HZ) for lead in x],
        "NeuroKit2": lambda x: [with_neurokit(lead, RATE_HZ) for lead in x],
        "fusion": lambda x: fusion_beats(x, RATE_HZ),
        "fusion, one lead at a time": lambda x: [fusion_beats(lead, RATE_HZ) for lead in x],
        "fusion on noise": lambda x: fusion_beats(noise, RATE_HZ),
        "fusion, half flat": lambda x: fusion_beats(half_flat(x), RATE_HZ),
    }
    with threadpool_limits(1):
        for name, detect in detectors.items():
            seconds = best_time(lambda detect=detect: [detect(record) for record in records])
            print(f"{name}: {1000 * seconds / n_leads:.1f} ms for each lead of 30 min")

        # A faster heart has more beats, and is read at more time scales.
        for name in ("rabbit/Rabbit_example", "mouse/Mouse_24"):
            lead = signals(f"hard_ecg/{name}")[0]
            ours = best_time(lambda lead=lead: fusion_beats(lead, ANIMAL_RATE_HZ))
            theirs = best_time(lambda lead=lead: with_neurokit(lead, ANIMAL_RATE_HZ))
            print(f"{name}: {ours / theirs:.1f} times NeuroKit2's time")


def write_record(folder: str, name: str, n_half_hours: int) -> None:
    """Write half-hours of MIT-BIH end to end as one WFDB record, in 16 bits with 200 steps to the millivolt."""
    names = [HELD_OUT[k % len(HELD_OUT)] for k in range(n_half_hours)]
    values = np.hstack([signals(f"mitdb/{source}")[:, : 1800 * RATE_HZ] for source in names])
    (values.T * 200).round().astype("<i2").tofile(f"{folder}/{name}.dat")
    with open(f"{folder}/{name}.hea", "w") as header:
        header.write(f"{name} 2 {RATE_HZ} {values.shape[1]}\n")
        for lead in ("II", "V1"):
            header.write(f"{name}.dat 16 200 16 0 0 0 0 {lead}\n")


def day() -> None:
    """The job on 24 hours against half an hour, and its beats against those of one process."""
    with tempfile.TemporaryDirectory() as folder:
        runs = []
        for name, n_half_hours in (("short", 1), ("day", 48)):
            write_record(folder, name, n_half_hours)
            runs.append(measure_job("qrs", "--records", f"{folder}/{name}.hea", out=f"{folder}/{name}-run"))
            print(name, runs[-1])
        print(runs[1].against(runs[0]))
        whole = fusion_beats(wfdb.rdrecord(f"{folder}/day").p_signal.T, RATE_HZ).samples
        pieces = pq.read_table(f"{folder}/day-run/beats.parquet")["sample"].to_numpy()
        print(f"{len(whole):,} beats; the same in pieces: {np.array_equal(whole, pieces)}")


if __name__ == "__main__":
    choose({"leads": leads, "day": day})
