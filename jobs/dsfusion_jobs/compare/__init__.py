"""Which features differ between conditions."""

from dsfusion_jobs.compare.transform import compare_features

__all__ = ["compare_features"]
