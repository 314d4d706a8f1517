"""Fuse classifiers, and evaluate them without leaks."""

from dsfusion_jobs.classify.frames import evaluate

__all__ = ["evaluate"]
