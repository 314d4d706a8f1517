"""The settings of ``features``."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from dsfusion_core.eeg import NAPOLI_BANK, FilterBank
from dsfusion_core.features import SETS
from dsfusion_jobs.features.named_sets import find_set, uses_bank
from dsfusion_jobs.features.options import (
    ChannelChoice,
    Cleaning,
    FeatureOptions,
    HeartOptions,
    Labelling,
    Windowing,
)
from dsfusion_jobs.formats.recordings.labels.codings import NAMED_CODINGS
from dsfusion_jobs.formats.recordings.labels.stages import Staging
from dsfusion_jobs.inputs.entries import RecordingSettings
from dsfusion_jobs.runtime.settings import INPUT, CommaList, pairs

_DEFAULT_SETS = ("bands", "hjorth", "heart")


def _stage_codes(value: object) -> object:
    """A mapping, from the name of a coding or from text such as ``0=wake,1=rem``."""
    if not isinstance(value, str) or "=" in value:
        return pairs(value)
    name = value.strip().lower().replace("&", "")
    if name not in NAMED_CODINGS:
        raise ValueError(f"give one of {', '.join(NAMED_CODINGS)}, or write it as 0=wake,1=rem")
    return {str(number): stage for number, stage in NAMED_CODINGS[name].items()}


def _range(value: object) -> object:
    """Two numbers, from text such as ``400-700``."""
    if not isinstance(value, str):
        return value
    if value.count("-") != 1:
        raise ValueError("write a range as LOW-HIGH")
    return value.split("-")


def _edges(value: object) -> object:
    """Pairs of numbers, from text such as ``0.5-1,3.5-4.5``."""
    if isinstance(value, str):
        return [_range(part) for part in value.split(",")]
    return value


class FeatureSettings(BaseModel):
    """What to extract, apart from where the recordings are: the keywords of ``extract_features``."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)

    sets: CommaList[str] | None = Field(
        None,
        min_length=1,
        description=f"From {', '.join(SETS)}, or your own as module:name. SET:KIND, as in ar:ecg, applies a set to "
        "another kind of channel. [default: bands,hjorth,heart, where they apply]",
    )
    window: float | None = Field(
        None, gt=0, description="Window length in seconds. [default: 10; an epoch; 60 with --labels sleep]"
    )
    step: float | None = Field(
        None, gt=0, description="Seconds between windows. [default: the window; 30 with --labels sleep]"
    )
    lookback: Annotated[dict[str, Annotated[float, Field(gt=0, le=7200)]], BeforeValidator(pairs)] = Field(
        {},
        description="Longer windows for some sets, which end with the row's, as in heart=60,complexity=300.",
    )
    channels: CommaList[str] | None = Field(None, description="EEG channels to use. [default: all]")
    montage: CommaList[str] | None = Field(
        None, description="Bipolar pairs such as C3-C4, or li for Li's eight."
    )
    others: CommaList[str] | None = Field(
        None, description="Channels for summary, breathing and oxygen. [default: by their names]"
    )
    leads: CommaList[str] | None = Field(
        None, description="ECG leads, by name or position from 1. [default: all named as ECG]"
    )
    keep_doubtful: bool = Field(
        False, description="Also give heart features for windows in which over 10% of the beats may be wrong."
    )
    reject: bool = Field(False, description="Reject spikes, excursions and saturation.")
    most_rejected: float = Field(
        0.25, ge=0, le=1, description="A channel's features are null where more of a window is rejected."
    )
    highpass: float | None = Field(
        None, gt=0, description="High-pass the EEG at this frequency in Hz, usually 0.5."
    )
    notch: float | None = Field(None, gt=0, description="Remove mains hum at this frequency in Hz: 50 or 60.")
    wavelet_cleaning: bool = Field(False, description="Li's removal of artifacts by stationary wavelets.")
    resample: float | None = Field(
        None,
        ge=20,
        description="Bring the EEG, and ECG leads for a set such as ar:ecg, to this rate in Hz first.",
    )
    smoothing: float = Field(
        0.5, ge=0.01, le=5, description="Deviation in seconds of the Gaussian that smooths intensity."
    )
    labels: Literal["plain", "sleep", "engagement"] = Field(
        "plain",
        description="plain: what covers most of the window; sleep: wake or sleep; engagement: derived from events.",
    )
    stage_codes: Annotated[dict[str, str], BeforeValidator(_stage_codes)] = Field(
        {},
        description="What numbers of stages mean: aasm, nsrr, rk, ucd, or as in 0=wake,1=rem. [default: from their order]",
    )
    stage_seconds: float | None = Field(
        None, gt=0, description="Seconds for each line of a stage file. [default: 30]"
    )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in self.set_names:
            find_set(name)
        if self.channels and self.montage:
            raise ValueError("--channels and --montage both choose the EEG. Give one")
        if unknown := sorted(set(self.lookback) - set(self.set_names)):
            raise ValueError(f"--lookback names {unknown[0]!r}, which is not among --sets")
        return self

    @property
    def set_names(self) -> list[str]:
        """The sets to compute, each once."""
        return list(dict.fromkeys(self.sets or _DEFAULT_SETS))

    def options(self, bank: FilterBank = NAPOLI_BANK, covariates: Sequence[str] = ()) -> FeatureOptions:
        """These settings as the records that each step takes."""
        return FeatureOptions(
            sets={name: find_set(name) for name in self.set_names},
            bank=bank,
            smoothing_s=self.smoothing,
            covariates=list(covariates),
            channels=ChannelChoice(
                names={"eeg": self.channels or [], "ecg": self.leads or [], "other": self.others or []},
                montage=self.montage or [],
                note_absent=self.sets is not None,
            ),
            cleaning=Cleaning(
                reject=self.reject,
                most_rejected=self.most_rejected,
                highpass_hz=self.highpass,
                notch_hz=self.notch,
                wavelet=self.wavelet_cleaning,
                resample_hz=self.resample,
            ),
            heart=HeartOptions(self.keep_doubtful),
            windowing=Windowing(self.window, self.step, self.lookback, for_sleep=self.labels == "sleep"),
            labelling=Labelling(
                self.labels, Staging(self.stage_codes, self.stage_seconds, self.labels == "sleep")
            ),
        )


class Settings(FeatureSettings, RecordingSettings):
    """What to extract, and from which recordings."""

    manifest: Annotated[str, INPUT] = Field(
        description="A table of recordings and their subjects; or one recording, a folder, or a BIDS dataset."
    )
    annotations: Annotated[str | None, INPUT] = Field(
        None, description="Labelled intervals or events, for records that have none of their own."
    )
    epochs: bool | None = Field(
        None,
        description="Whether an array's rows are ready-cut epochs. [default: if over 12, of 60 s or less]",
    )
    beats: Literal["auto", "intervals", "times", "no"] = Field(
        "auto",
        description="Whether tables hold RR intervals or beat times. auto goes by their names and headings.",
    )
    covariates: CommaList[str] = Field(
        [], description="Columns of the manifest, such as age, to use as features in the view covariates."
    )
    bank: Annotated[str | None, INPUT] = Field(
        None,
        description="A stored filter bank for intensity and complexity. [default: Napoli's twelve filters]",
    )
    bank_edges: Annotated[list[tuple[float, float]] | None, BeforeValidator(_edges)] = Field(
        None,
        description="Design a bank whose filters meet within these ranges in Hz, as in 0.5-1,3.5-4.5,7.5-8.5.",
    )

    @model_validator(mode="after")
    def _one_bank(self) -> Self:
        if self.bank and self.bank_edges:
            raise ValueError("--bank and --bank-edges both choose the filters. Give one")
        if (self.bank or self.bank_edges) and not uses_bank(self.options().sets):
            raise ValueError(
                "A filter bank serves the sets intensity and complexity. Add one of them to --sets"
            )
        return self
