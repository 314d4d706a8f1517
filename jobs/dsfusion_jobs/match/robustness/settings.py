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
        description="The numbers of sources to try. A source is one template of each class. [default: "
        "1,5,15,50,200,800, up to the number that there are]",
    )
    noise: CommaList[Annotated[float, Field(ge=0, le=1)]] = Field(
        [0.0, 0.3, 0.5, 0.7],
        min_length=1,
        description="The levels of noise to try, as shares of the pixels turned black or white.",
    )
    noise_on: Literal["templates", "candidates"] = Field(
        "templates", description="Which images get the noise."
    )
    damage: CommaList[str] | None = Field(
        None,
        description="Kinds of damage to the candidates, such as shift,blur, or none. [default: all that suit]",
    )
    strengths: CommaList[Annotated[float, Field(gt=0, le=1)]] = Field(
        [0.25, 0.5, 0.75],
        min_length=1,
        description="The strengths to try for each kind of damage, from over 0 to 1 (severe).",
    )
    trials: int = Field(
        3, ge=1, description="How many times to repeat each test, with other sources and other noise."
    )
    method: CommaList[Literal["auto", "paper"]] = Field(
        ["auto", "paper"],
        min_length=1,
        description="The methods of match to test. The nearest neighbour is added as a rival.",
    )
    most_candidates: int = Field(
        5_000, ge=1, description="If there are more candidates than this, score a random sample of this size."
    )

    def unwritten(self) -> dict[str, str]:
        return {"damage": "damage"} if self.damage == ["none"] else {}
