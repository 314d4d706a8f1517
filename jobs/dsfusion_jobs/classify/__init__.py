"""Fuse classifiers, and evaluate them without leaks."""

from dsfusion_jobs.classify.transform import evaluate

__all__ = ["evaluate"]
