"""Find heartbeats by fusing ECG leads."""

from dsfusion_jobs.qrs.transform import find_beats

__all__ = ["find_beats"]
