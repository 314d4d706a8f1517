"""Run a job on data that needs no download."""

import io
from collections.abc import Callable
from typing import Any

import numpy as np

from dsfusion_core.seeds import generator
from dsfusion_core.simulation import coloured_noise, simulated_ecg
from dsfusion_jobs import robustness
from dsfusion_jobs.combine import job as combine
from dsfusion_jobs.match import job as match
from dsfusion_jobs.qrs import job as qrs
from dsfusion_jobs.runtime.run import Run
from dsfusion_jobs.runtime.settings import JobSettings

__all__: list[str] = []


class Settings(JobSettings):
    pass


def _digits(run: Run) -> dict[str, Any]:
    """scikit-learn ships them, so nothing is downloaded."""
    from sklearn.datasets import load_digits

    run.subtitle = "a demo on the handwritten digits of Alpaydin and Kaynak (1998)"
    digits, content = load_digits(), io.BytesIO()
    np.savez(content, images=digits.images.astype(np.uint8), labels=digits.target)
    return {"templates": run.spool(content.getbuffer()).path, "holdout": 0.25}


def _match(run: Run, common: dict[str, Any]) -> None:
    match.run(run, match.Settings(**common, **_digits(run)))


def _robustness(run: Run, common: dict[str, Any]) -> None:
    robustness.run(
        run, robustness.Settings(**common, **_digits(run), sources=[1, 5, 15, 50, 130], noise=[0, 0.2, 0.4])
    )


def _combine(run: Run, common: dict[str, Any]) -> None:
    """Simulated: five sensors classify 300 objects. Radar cannot tell birds from drones; one is miswired."""
    labels, random = ["bird", "drone", "plane"], generator(common["seed"], "demo")
    lines = ["item,source,focal,mass"]
    for item, truth in enumerate(random.integers(3, size=300)):
        for sensor in ("camera", "infrared", "microphone", "radar", "miswired"):
            seen = (truth + (sensor == "miswired") + (random.random() < 0.15) * random.integers(1, 3)) % 3
            focal = "bird|drone" if sensor == "radar" and seen < 2 else labels[seen]
            mass = round(random.uniform(0.2, 0.8), 2)
            lines += [f"object-{item:03d},{sensor},{f},{m:.2f}" for f, m in ((focal, mass), ("*", 1 - mass))]
    run.subtitle = "a demo on simulated evidence"
    combine.run(run, combine.Settings(**common, evidence=[_table(run, lines)]))


def _npy(run: Run, values: np.ndarray, name: str) -> str:
    content = io.BytesIO()
    np.save(content, values.astype(np.float32))
    return run.spool(content.getbuffer(), f"{name}.npy").path


def _table(run: Run, lines: list[str]) -> str:
    return run.spool("\n".join(lines).encode(), "table.csv").path


def _qrs(run: Run, common: dict[str, Any]) -> None:
    """Simulated: six minutes with ectopic beats, in which the leads turn noisy in turn, then both come off."""
    random, rate_hz = generator(common["seed"], "demo"), 250
    leads, peaks = simulated_ecg(360, rate_hz, random, ectopic_share=0.04)
    for lead, start_s, stop_s, deviation_mv in (
        (0, 40, 110, 1.0),
        (1, 100, 170, 0.6),
        (0, 290, 330, 0.4),
        (1, 290, 330, 0.3),
    ):
        noise = coloured_noise("pink", (stop_s - start_s) * rate_hz, random)
        leads[lead, start_s * rate_hz : stop_s * rate_hz] += deviation_mv * noise / noise.std()
    leads[:, 220 * rate_hz : 240 * rate_hz] = np.nan
    truth = _table(run, ["sample", *map(str, peaks[np.isfinite(leads[0, peaks])])])
    manifest = _table(run, ["path,annotations,unit", f'"{_npy(run, leads, "simulated")}","{truth}",mV'])
    run.subtitle = "a demo on a simulated recording"
    qrs.run(run, qrs.Settings(**common, records=manifest, rate=rate_hz, channel_names=["II", "V1"]))


DEMOS: dict[str, Callable[[Run, dict[str, Any]], None]] = {
    "match": _match,
    "robustness": _robustness,
    "combine": _combine,
    "qrs": _qrs,
}


def run(run: Run, settings: Settings) -> None:
    DEMOS[run.job](run, settings.model_dump())
    run.fingerprints.clear()  # of scratch files
