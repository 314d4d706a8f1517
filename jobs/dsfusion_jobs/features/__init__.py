"""Features of EEG, ECG and other channels, in windows."""

from dsfusion_jobs.features.frames import extract_features

__all__ = ["extract_features"]
