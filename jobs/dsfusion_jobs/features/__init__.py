"""Features of EEG, ECG and other channels, in windows."""

from dsfusion_jobs.features.transform import extract_features

__all__ = ["extract_features"]
