"""Groups of beats of one shape. The constants were chosen on the tuning half of MIT-BIH.

A beat's waveform has the shape (n_leads, n_points). The distance between two is the energy of their difference
over the sum of their energies: 0 if they are equal, 1 if they are unrelated, and 2 if they are opposite.
"""

from dataclasses import dataclass

import numpy as np

from dsfusion_core.ecg.waveforms import box_means
from dsfusion_core.ecg.working import WorkingLeads
from dsfusion_core.foundation.compiled import vectorised

NO_GROUP = -1

_OFFSETS_S = np.arange(-0.12, 0.161, 0.02)
_SMOOTHING_S = 0.033
_SAME_SHAPE = 0.12  # the distance within which a beat joins a group
_MOST_GROUPS = 24
_FEWEST_MEMBERS = 2


@dataclass(frozen=True, eq=False)
class ShapeGroups:
    """The beats of a block, by shape. Group 0 is the commonest."""

    numbers: np.ndarray  # (n_beats,), or NO_GROUP
    templates: np.ndarray  # (n_groups, n_leads, n_points), the mean waveforms
    distances: np.ndarray  # (n_beats, n_groups)


@vectorised
def _distance(waveform: np.ndarray, template: np.ndarray, weights: np.ndarray) -> float:
    difference = 0.0
    total = 1e-30
    for lead in range(len(weights)):
        for j in range(waveform.shape[1]):
            difference += weights[lead] * (waveform[lead, j] - template[lead, j]) ** 2
            total += weights[lead] * (waveform[lead, j] ** 2 + template[lead, j] ** 2)
    return difference / total


@vectorised
def distances(waveforms: np.ndarray, templates: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From each waveform to each template. ``weights``, of shape (n_waveforms, n_leads), weighs the leads."""
    out = np.empty((len(waveforms), len(templates)))
    for k in range(len(waveforms)):
        for group in range(len(templates)):
            out[k, group] = _distance(waveforms[k], templates[group], weights[k])
    return out


@vectorised
def _templates(waveforms: np.ndarray, weights: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Each beat in turn joins the nearest group or starts a new one. Returns the groups' running means."""
    templates = np.zeros((_MOST_GROUPS, *waveforms.shape[1:]), np.float32)
    totals = np.full((_MOST_GROUPS, weights.shape[1]), 1e-9)
    n_groups = 0
    for k in order:
        nearest = n_groups
        least = _SAME_SHAPE
        for group in range(n_groups):
            distance = _distance(waveforms[k], templates[group], weights[k])
            if distance < least:
                nearest = group
                least = distance
        if nearest < _MOST_GROUPS:
            n_groups = max(n_groups, nearest + 1)
            for lead in range(weights.shape[1]):
                totals[nearest, lead] += weights[k, lead]
                share = weights[k, lead] / totals[nearest, lead]
                for j in range(waveforms.shape[2]):
                    templates[nearest, lead, j] += share * (
                        waveforms[k, lead, j] - templates[nearest, lead, j]
                    )
    return templates[:n_groups]


def _commonest_first(numbers: np.ndarray, n_groups: int, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    """The groups with enough members in falling order of size, and the beats' numbers in that order."""
    counts = np.bincount(numbers[numbers != NO_GROUP], minlength=n_groups)
    kept = np.argsort(-counts, kind="stable")[: (counts >= fewest).sum()]
    renumbered = np.full(n_groups + 1, NO_GROUP)  # the last entry serves NO_GROUP, which is -1
    renumbered[kept] = np.arange(len(kept))
    return kept, renumbered[numbers]


def group_by_shape(leads: WorkingLeads, samples: np.ndarray, quality: np.ndarray) -> ShapeGroups:
    """Group beats at working ``samples``. Each lead counts by its ``quality``, of shape (n_leads, n_beats)."""
    offsets = np.round(_OFFSETS_S * leads.rate_hz).astype(np.int64)
    width = round(_SMOOTHING_S * leads.rate_hz)
    waveforms = np.stack([box_means(signal, samples, offsets, width) for signal in leads.signals], axis=1)
    # In each lead, a beat of middling size has the size 1.
    waveforms /= np.median(np.linalg.norm(waveforms, axis=2), axis=0)[:, None] + np.float32(1e-9)

    # The clearest beats come first, so that noise does not use up the groups.
    weights = np.ascontiguousarray(quality.T**2)
    templates = _templates(waveforms, weights, np.argsort(-weights.sum(axis=1).round(1), kind="stable"))
    to_groups = distances(waveforms, templates, weights)
    numbers = np.where(to_groups.min(axis=1) < _SAME_SHAPE, to_groups.argmin(axis=1), NO_GROUP)
    kept, numbers = _commonest_first(numbers, len(templates), _FEWEST_MEMBERS)
    return ShapeGroups(numbers, templates[kept], to_groups[:, kept])


def joined_groups(numbers: list[np.ndarray], templates: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One numbering for the groups of successive blocks: the beats' numbers, and the groups' templates."""
    known: list[np.ndarray] = []
    renumbered = []
    for own_numbers, own_templates in zip(numbers, templates, strict=True):
        places = np.full(len(own_templates) + 1, NO_GROUP)
        if known and len(own_templates):
            to_known = distances(own_templates, np.array(known), np.ones(own_templates.shape[:2]))
            places[:-1] = np.where(to_known.min(axis=1) < _SAME_SHAPE, to_known.argmin(axis=1), NO_GROUP)
        for group in np.flatnonzero(places[:-1] == NO_GROUP):
            places[group] = len(known)
            known.append(own_templates[group])
        renumbered.append(places[own_numbers])
    kept, joined = _commonest_first(np.concatenate(renumbered), len(known), 1)
    return joined, np.array(known, np.float32)[kept]
