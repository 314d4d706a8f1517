"""The settings of ``qrs``."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dsfusion_core.ecg.scales import HeartRateRange, check_heart_rate
from dsfusion_jobs.inputs.entries import RecordsSettings
from dsfusion_jobs.qrs.detection import check_method


def _low_and_high(value: object) -> object:
    if not isinstance(value, str):
        return value
    found = re.fullmatch(r"\s*(\d+\.?\d*)\s*[-,]\s*(\d+\.?\d*)\s*", value)
    if not found:
        raise ValueError("give the lowest and highest beats a minute, as in 300-700")
    return found.groups()


class Settings(RecordsSettings):
    """Which recordings to read, which detector to use, and what to score it against."""

    method: Literal["fusion", "paper", "pan-tompkins"] = Field(
        "fusion",
        description="fusion weighs every lead; paper is Napoli's template fusion; pan-tompkins reads one lead.",
    )
    heart_rate: (
        Annotated[HeartRateRange, BeforeValidator(_low_and_high), AfterValidator(check_heart_rate)] | None
    ) = Field(
        None,
        description="The beats a minute to expect, as in 300-700. [default: found from each recording]",
    )
    reference: str = Field(
        "atr", description="Score against annotation files with this ending, where they exist."
    )

    @model_validator(mode="after")
    def _heart_rate_needs_fusion(self) -> Self:
        check_method(self.method, self.heart_rate)
        return self
