"""Apply a saved model."""

from dsfusion_jobs.predict.answers import predict_frame

__all__ = ["predict_frame"]
