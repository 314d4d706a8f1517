"""The settings of ``robustness``."""

from typing import Annotated, Literal

from pydantic import Field

from dsfusion_jobs.match.settings import TemplateSettings
from dsfusion_jobs.runtime.settings import CommaList


class Settings(TemplateSettings):
    """The flags and TOML keys of ``robustness``."""

    sources: CommaList[Annotated[int, Field(ge=1)]] | None = Field(
        None,
        min_length=1,
        description="Numbers of sources to draw. [default: 1,5,15,50,200,800, as far as they go]",
    )
    noise: CommaList[Annotated[float, Field(ge=0, le=1)]] = Field(
        [0.0, 0.3, 0.5, 0.7], min_length=1, description="Shares of the pixels turned black or white."
    )
    noise_on: Literal["templates", "candidates"] = Field(
        "templates", description="Which images get the noise."
    )
    damage: CommaList[str] | None = Field(
        None,
        description="Kinds of damage to the candidates, such as shift,blur, or none. [default: all that suit]",
    )
    strengths: CommaList[Annotated[float, Field(gt=0, le=1)]] = Field(
        [0.25, 0.5, 0.75], min_length=1, description="Of each kind of damage, where 1 is severe."
    )
    trials: int = Field(3, ge=1, description="Seeded draws of sources and noise for each point.")
    method: CommaList[Literal["auto", "paper"]] = Field(
        ["auto", "paper"], min_length=1, description="Methods to put beside the nearest neighbours."
    )
    most_candidates: int = Field(
        5_000, ge=1, description="Use a seeded sample of this many candidates at most."
    )

    def unwritten(self) -> dict[str, str]:
        return {"damage": "damage"} if self.damage == ["none"] else {}
