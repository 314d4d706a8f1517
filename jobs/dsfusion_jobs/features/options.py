"""What each step of the extraction needs to know, as small records. ``settings`` makes them."""

from dataclasses import dataclass

from dsfusion_core.eeg import FilterBank
from dsfusion_core.features import FeatureSet
from dsfusion_jobs.formats.recordings.labels.stages import Staging

MODALITIES = ("eeg", "ecg", "resp", "spo2", "other")  # in the order of the table's columns
HEART = "heart"
"""The source of a set that reads all the ECG leads together. Any other source is each channel of a modality."""

_DEFAULT_WINDOW_S = 10.0  # chosen by hand
_SLEEP_WINDOW_S = 60.0  # two stages of 30 s
_SLEEP_STEP_S = 30.0


@dataclass(frozen=True)
class AppliedSet:
    """A set, and what it reads: one of ``MODALITIES``, or ``HEART``."""

    feature_set: FeatureSet
    source: str

    @property
    def needs_every_sample(self) -> bool:
        """Whether it describes a waveform. The other sets pass over missing samples themselves."""
        return self.feature_set.modality in ("eeg", "resp")


@dataclass(frozen=True)
class ChannelChoice:
    """Which channels to use."""

    names: dict[str, list[str]]  # by modality; none means all
    montage: list[str]  # bipolar pairs, which replace the EEG channels
    note_absent: bool  # whether to remark on a modality that a recording lacks


@dataclass(frozen=True)
class Cleaning:
    """What is done to the EEG before its features are computed."""

    reject: bool
    most_rejected: float  # the share of a window, over which its features are null
    highpass_hz: float | None
    notch_hz: float | None
    wavelet: bool
    resample_hz: float | None


@dataclass(frozen=True)
class HeartOptions:
    """How beats are detected, and whether doubtful ones are used."""

    keep_doubtful: bool


@dataclass(frozen=True)
class Windowing:
    """How recordings are cut into windows. None asks for the default."""

    window_s: float | None
    step_s: float | None
    lookback_s: dict[str, float]  # longer windows, by the name of their set
    for_sleep: bool

    def window_and_step_s(self, epoch_s: float | None) -> tuple[float, float]:
        """The window and the step for a recording, given the length of its ready-cut epochs if it has any."""
        if self.for_sleep and self.window_s is None and epoch_s is None:
            return _SLEEP_WINDOW_S, self.step_s or _SLEEP_STEP_S
        window_s = self.window_s or epoch_s or _DEFAULT_WINDOW_S
        return window_s, self.step_s or window_s

    @property
    def longest_lookback_s(self) -> float:
        """0 if no set looks back."""
        return max(self.lookback_s.values(), default=0)


@dataclass(frozen=True)
class Labelling:
    """How windows get their labels."""

    scheme: str  # plain, sleep or engagement
    staging: Staging

    @property
    def is_derived(self) -> bool:
        """Whether labels come from the engagement profile, and not from labelled intervals."""
        return self.scheme == "engagement"


@dataclass(frozen=True)
class FeatureOptions:
    """The sets to compute, by name, and the options of each step."""

    sets: dict[str, AppliedSet]
    bank: FilterBank
    smoothing_s: float
    covariates: list[str]  # columns of the manifest that become features
    channels: ChannelChoice
    cleaning: Cleaning
    heart: HeartOptions
    windowing: Windowing
    labelling: Labelling
