"""Detected beats, and the blocks in which every detector works.

The blocks are fixed by the record's length alone, so a record gives the same beats whether one process
goes through them or many.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from dsfusion_core.ecg import status
from dsfusion_core.ecg.kinds import PREMATURE, USUAL, is_premature
from dsfusion_core.ecg.shapes import NO_GROUP, joined_groups
from dsfusion_core.ecg.status import Assessment, Gap
from dsfusion_core.foundation.spans import Span, spans

# Chosen by hand. A block bounds the memory. Its margins let filters and running levels settle.
BLOCK_S = 300
MARGIN_S = 15
# Two blocks may place one beat a little apart, so each keeps the beats this far past its edges.
_SEAM_S = 0.1
# The heart cannot beat again sooner than this (Pan and Tompkins 1985).
REFRACTORY_S = 0.2

# Chosen by hand.
_LEAST_CONFIDENCE = 0.9  # of both ends of a normal interval
_MOST_MISSED = 0.3  # the beats that a normal interval is expected to hide

_FIELDS_OF_EACH_BEAT = (
    "samples",
    "belief",
    "plausibility",
    "uncertainty",
    "after_gap",
    "confidence",
    "missed_before",
    "kind",
    "shape_group",
)


def _not_given() -> np.ndarray:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Beats:
    """The heartbeats of a recording, and how far to trust each. ``len`` counts them.

    Parameters
    ----------
    samples : ndarray of shape (n_beats,)
        The sample of each R peak, from 0, in rising order.
    belief : ndarray of shape (n_beats,)
        The mass on "beat", from 0 to 1. NaN if the detector gives no masses.
    plausibility : ndarray of shape (n_beats,)
        The belief plus the uncertainty.
    uncertainty : ndarray of shape (n_beats,)
        The mass on the whole frame.
    after_gap : ndarray of bool, of shape (n_beats,)
        Whether all the leads abstained somewhere since the beat before, or there is none before.
    quality : ndarray of shape (n_leads, n_seconds)
        Each lead's quality in each second, from 0 to 1.
    rate_hz : float
        The recording's sampling rate.
    confidence : ndarray of shape (n_beats,), optional
        The calibrated chance that each beat is real. NaN if the detector gives none.
    missed_before : ndarray of shape (n_beats,), optional
        How many beats are expected to have been missed since the beat before, outside gaps. NaN likewise.
    kind : ndarray of str, of shape (n_beats,), optional
        "usual", "premature", or "other" for a beat of an unusual shape that is not early. By default it
        is judged by timing alone.
    shape_group : ndarray of int, of shape (n_beats,), optional
        Beats of one shape share a number, and 0 is the commonest. -1 marks a beat in no group.
    gaps : tuple of Gap, optional
        The stretches with no answer, each with ``start_s``, ``stop_s`` and ``reason``.
    duration_s : float, optional
        The recording's length. By default, the seconds of ``quality``.
    time_scale : float, optional
        How many times the recording was slowed to look like an adult human's: 1, or about 4 for a mouse.
    templates : ndarray of shape (n_groups, n_leads, n_points), optional
        The mean waveform of each shape group, coarse and in units of a middling beat.

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.ecg import fusion_beats
    >>> from dsfusion_core.simulation import simulated_ecg
    >>> leads, _ = simulated_ecg(30, 250, np.random.default_rng(0))
    >>> beats = fusion_beats(leads, 250)
    >>> beats.quality.shape
    (2, 30)
    >>> len(beats.take(beats.belief > 0.5)) == len(beats)
    True
    """

    samples: np.ndarray
    belief: np.ndarray
    plausibility: np.ndarray
    uncertainty: np.ndarray
    after_gap: np.ndarray
    quality: np.ndarray
    rate_hz: float
    confidence: np.ndarray = field(default_factory=_not_given)
    missed_before: np.ndarray = field(default_factory=_not_given)
    kind: np.ndarray = field(default_factory=_not_given)
    shape_group: np.ndarray = field(default_factory=_not_given)
    gaps: tuple[Gap, ...] = ()
    duration_s: float = 0.0
    time_scale: float = 1.0
    templates: np.ndarray = field(default_factory=_not_given)

    def __post_init__(self) -> None:
        def fill(name: str, value: object) -> None:
            object.__setattr__(self, name, value)  # as the class is frozen

        for name, unknown in (("confidence", np.nan), ("missed_before", np.nan), ("shape_group", NO_GROUP)):
            if len(getattr(self, name)) == 0:
                fill(name, np.full(len(self), unknown))
        if len(self.kind) == 0:
            fill("kind", np.where(is_premature(self.intervals_s), PREMATURE, USUAL))
        if not self.duration_s:
            fill("duration_s", float(self.quality.shape[-1]))

    def __len__(self) -> int:
        return len(self.samples)

    @property
    def intervals_s(self) -> np.ndarray:
        """The RR interval that ends on each beat, in seconds, and NaN where it would span a gap."""
        intervals = np.diff(self.samples, prepend=np.nan) / self.rate_hz
        return np.where(self.after_gap, np.nan, intervals)

    @property
    def is_normal(self) -> np.ndarray:
        """Whether each beat is of the usual kind, and not in doubt."""
        return (self.kind == USUAL) & ~(self.confidence < _LEAST_CONFIDENCE)

    @property
    def normal_intervals_s(self) -> np.ndarray:
        """As ``intervals_s``, but NaN unless both ends are normal, with no beat missed between."""
        is_normal = self.is_normal
        between_normal = is_normal & np.roll(is_normal, 1) & ~(self.missed_before > _MOST_MISSED)
        return np.where(between_normal, self.intervals_s, np.nan)

    def assess(self, start_s: float = 0.0, stop_s: float = math.inf) -> Assessment:
        """Say how far to trust the beats of the recording, or of a part of it.

        Parameters
        ----------
        start_s, stop_s : float
            The part to judge, in seconds. By default, the whole.

        Returns
        -------
        Assessment
            It has ``status`` ("ok", "doubtful" or "no beats"), the ``reason`` for any but "ok",
            ``covered_share`` (of the time, that outside gaps) and ``estimated_error`` (false plus missed
            over true beats, where the beats in gaps are missed; None without confidences).
        """
        stop_s = min(stop_s, self.duration_s)
        first, stop = np.searchsorted(
            self.samples, np.ceil(np.array([start_s, stop_s]) * self.rate_hz).astype(int)
        )
        expected_errors = float((1 - self.confidence[first:stop] + self.missed_before[first:stop]).sum())
        return status.assess(
            n_beats=int(stop - first),
            expected_errors=None if math.isnan(expected_errors) else expected_errors,
            gaps=status.gaps_within(self.gaps, start_s, stop_s),
            duration_s=stop_s - start_s,
        )

    @classmethod
    def of(
        cls,
        samples: np.ndarray,
        masses: np.ndarray | None,
        blind: np.ndarray,
        quality: np.ndarray,
        rate_hz: float,
    ) -> Self:
        """Make beats from what a detector found.

        Parameters
        ----------
        samples : ndarray of shape (n_beats,)
            The sample of each R peak, in rising order.
        masses : ndarray of shape (n_beats, 2) or None
            The mass on "beat" and that on the whole frame. None for a detector that has none.
        blind : ndarray of shape (n_blind,)
            The samples at which every lead abstains, in any order.
        quality : ndarray of shape (n_leads, n_seconds)
            Each lead's quality in each second, from 0 to 1.
        rate_hz : float
            The recording's sampling rate.

        Returns
        -------
        Beats
            With the plausibility and the gaps worked out.
        """
        if masses is None:
            masses = np.full((len(samples), 2), np.nan)
        belief, uncertainty = masses.T
        blind = np.sort(blind)
        n_blind_before = np.searchsorted(blind, samples)
        return cls(
            samples=samples.astype(np.int64),
            belief=belief,
            plausibility=np.minimum(belief + uncertainty, 1),
            uncertainty=uncertainty,
            after_gap=np.diff(n_blind_before, prepend=-1) > 0,
            quality=quality,
            rate_hz=rate_hz,
            gaps=status.gaps_of(status.spans_of(blind, rate_hz), np.empty((0, 2))),
        )

    def take(self, rows: np.ndarray) -> Self:
        """Keep some of the beats.

        Parameters
        ----------
        rows : ndarray
            The positions of the beats to keep, or a mask of shape (n_beats,).

        Returns
        -------
        Beats
            Those beats, with the same ``quality``.
        """
        return replace(self, **{name: getattr(self, name)[rows] for name in _FIELDS_OF_EACH_BEAT})


BlockDetector = Callable[[np.ndarray, float], Beats]
"""From one block's leads, of shape (n_leads, n_samples), and their rate in Hz, to its beats."""


def no_beats(quality_shape: tuple[int, ...], rate_hz: float, duration_s: float, flat: np.ndarray) -> Beats:
    """The result of a block in which every lead abstains. ``flat`` has the samples at which all are dead."""
    nothing = Beats.of(np.empty(0), None, np.empty(0), np.zeros(quality_shape), rate_hz)
    gaps = status.gaps_of(status.spans_of(flat, rate_hz), np.array([[0, duration_s]]))
    return replace(nothing, gaps=gaps, duration_s=duration_s)


def blocks(duration_s: float) -> list[Span]:
    """The blocks that tile a record, each with its margins."""
    return spans(duration_s, BLOCK_S, MARGIN_S, MARGIN_S)


def without_margins(beats: Beats, span: Span) -> Beats:
    """A block's own beats, on the record's clock. A beat on a seam is kept by both sides."""
    samples = beats.samples + span.samples(beats.rate_hz).start
    first_second = round(span.start_s - span.low_s)
    stop_second = math.ceil(span.stop_s - span.low_s - 1e-6)  # rounding must not add a second
    gaps = [Gap(gap.start_s + span.low_s, gap.stop_s + span.low_s, gap.reason) for gap in beats.gaps]
    moved = replace(
        beats,
        samples=samples,
        quality=beats.quality[:, first_second:stop_second],
        gaps=status.gaps_within(gaps, span.start_s, span.stop_s),
        duration_s=span.stop_s,
    )
    times_s = samples / beats.rate_hz
    return moved.take((times_s >= span.start_s - _SEAM_S) & (times_s < span.stop_s + _SEAM_S))


def join_blocks(parts: Iterable[Beats]) -> Beats:
    """Join the beats of successive blocks. Of a beat that two blocks hold, the earlier block's is kept."""
    kept: list[Beats] = []
    for part in parts:
        if kept and len(kept[-1]):
            earliest = kept[-1].samples[-1] + REFRACTORY_S / part.time_scale * part.rate_hz
            part = part.take(part.samples >= earliest)
        kept.append(part)
    columns = {name: np.concatenate([getattr(part, name) for part in kept]) for name in _FIELDS_OF_EACH_BEAT}
    quality = np.concatenate([part.quality for part in kept], axis=1)
    columns["shape_group"], templates = joined_groups(
        [part.shape_group for part in kept], [part.templates for part in kept]
    )
    return Beats(
        **columns,
        templates=templates,
        quality=quality,
        rate_hz=kept[0].rate_hz,
        gaps=status.merged(gap for part in kept for gap in part.gaps),
        duration_s=kept[-1].duration_s,
        time_scale=max(kept, key=len).time_scale,
    )


def by_blocks(detect: BlockDetector, leads: np.ndarray, rate_hz: float) -> Beats:
    """Run a detector over a whole record, of shape (n_leads, n_samples), one block at a time."""
    parts = []
    for span in blocks(leads.shape[1] / rate_hz):
        beats = detect(leads[:, span.samples(rate_hz)], rate_hz)
        parts.append(without_margins(beats, span))
    return join_blocks(parts)
