"""Apply a saved model."""

from dsfusion_jobs.predict.transform import predict_frame

__all__ = ["predict_frame"]
