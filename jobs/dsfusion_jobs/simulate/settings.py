"""The settings of ``simulate``."""

from typing import Annotated, Any, Literal, Self, cast

from pydantic import BaseModel, ConfigDict, Field, model_validator

from dsfusion_core.simulation.jitter import ENTROPIES, JitterDesign, NoiseRecording
from dsfusion_core.simulation.noise import SPECTRAL_SLOPES
from dsfusion_jobs.inputs.entries import RecordsSettings
from dsfusion_jobs.runtime.settings import CommaList

# These give the paper's 100, 250 and 500 trials for windows of 2, 5 and 10 minutes.
_TRIALS_PER_MINUTE = 50
_FEWEST_TRIALS = 100


class SimulationGrid(BaseModel):
    """The settings that ``simulate_noise`` shares with the job. The defaults are the paper's grid."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    windows: CommaList[Annotated[float, Field(gt=0, le=120)]] = Field(
        [2.0, 5.0, 10.0], min_length=1, description="Window lengths in minutes."
    )
    snr: CommaList[Annotated[float, Field(ge=-60, le=200)]] = Field(
        [float(ratio) for ratio in range(2, 21, 2)], min_length=1, description="Signal-to-noise ratios in dB."
    )
    noise: CommaList[str] = Field(
        ["white", "pink"],
        min_length=1,
        description="white, pink, brown, or the path of a recording of noise.",
    )
    trials: CommaList[Annotated[int, Field(ge=1)]] | None = Field(
        None,
        description="Trials for each window: one number, or one for each length. [default: 50 a minute, 100 at least]",
    )
    detector: Literal["pan-tompkins", "fusion"] = Field(
        "pan-tompkins", description="The detector whose R peaks the noise moves."
    )
    measures: CommaList[Literal["approximate", "sample", "permutation", "sdnn", "rmssd"]] = Field(
        cast(Any, list(ENTROPIES)),
        min_length=1,
        description="What to measure on the RR intervals: the three entropies, sdnn and rmssd.",
    )
    snr_definition: Literal["power", "fourth"] = Field(
        "power", description="power is the usual SNR. fourth is the paper's equation 5.1, with fourth powers."
    )
    tolerance: float = Field(
        5.0, gt=0, description="A measure counts as reliable while its error stays within this percentage."
    )

    @model_validator(mode="after")
    def _one_count_for_each_length(self) -> Self:
        if self.trials is not None and len(self.trials) not in (1, len(self.windows)):
            raise ValueError(
                f"--trials has {len(self.trials)} numbers for {len(self.windows)} window lengths. Give one, or one for each"
            )
        return self

    def trials_by_length(self) -> dict[float, int]:
        """The trials of one window, by its length in minutes, shortest first."""
        if self.trials is None:
            counts = [max(_FEWEST_TRIALS, round(_TRIALS_PER_MINUTE * minutes)) for minutes in self.windows]
        elif len(self.trials) == 1:
            counts = self.trials * len(self.windows)
        else:
            counts = self.trials
        return dict(sorted(zip(self.windows, counts, strict=True)))

    def noise_paths(self) -> list[str]:
        """The noises that are not colours."""
        return [name for name in self.noise if name.lower() not in SPECTRAL_SLOPES]

    def design(self, seed: int, recorded: dict[str, NoiseRecording]) -> JitterDesign:
        """What to try on each window, with no repeats. ``recorded`` holds what ``noise_paths`` names."""
        colours = [name.lower() for name in self.noise if name.lower() in SPECTRAL_SLOPES]
        return JitterDesign(
            noises=tuple(dict.fromkeys(colours)) + tuple(recorded),
            snr_db=tuple(sorted(set(self.snr))),
            measures=tuple(dict.fromkeys(self.measures)),
            detector=self.detector,
            snr_definition=self.snr_definition,
            seed=seed,
            recorded=recorded,
        )


class Settings(SimulationGrid, RecordsSettings):
    cohorts: CommaList[str] | None = Field(
        None,
        min_length=2,
        max_length=2,
        description="The two labels to compare. [default: the manifest's, if it has two]",
    )
