"""Find heartbeats by fusing ECG leads."""

from dsfusion_jobs.qrs.detection import find_beats

__all__ = ["find_beats"]
