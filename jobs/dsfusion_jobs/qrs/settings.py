"""The settings of ``qrs``."""

from typing import Literal

from pydantic import Field

from dsfusion_jobs.inputs.entries import RecordsSettings


class Settings(RecordsSettings):
    """Which recordings to read, which detector to use, and what to score it against."""

    method: Literal["fusion", "paper", "pan-tompkins"] = Field(
        "fusion",
        description="fusion weighs every lead; paper is Napoli's template fusion; pan-tompkins reads one lead.",
    )
    reference: str = Field(
        "atr", description="Score against annotation files with this ending, where they exist."
    )
