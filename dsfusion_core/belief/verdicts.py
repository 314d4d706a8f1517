"""From each item's combined mass function to its decision, its status, and the measures of its leading label."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dsfusion_core.belief.decisions import CRITERIA, NO_DECISION, choose, is_leading, label_shares
from dsfusion_core.belief.frames import Frame, distinct_masks
from dsfusion_core.belief.ragged import RaggedMasses

STATUSES = ("total conflict", "no evidence", "tie", "abstained", "decided")
"""An item has the first of these that applies to it."""
DECIDED = STATUSES.index("decided")

_MOST_SCORES = 1 << 20  # a bound on memory: 8 MiB for each matrix of items by labels


class Verdicts(NamedTuple):
    """A row for each item.

    ``leader`` is the leading label, the first of a tie, and ``status`` a position in STATUSES. ``measures`` has the
    leader's score by each criterion, and the ``uncertainty``. They are NaN where total conflict has left no mass.
    """

    leader: np.ndarray
    status: np.ndarray
    measures: dict[str, np.ndarray]


def _blocks(masses: RaggedMasses, frame: Frame) -> Iterator[tuple[csr_array, np.ndarray]]:
    """Runs of functions, as their masses (n_items, n_sets) and the sets' members (n_sets, n_labels)."""
    block_size = _MOST_SCORES // len(frame)
    for start in range(0, max(len(masses), 1), block_size):
        block = masses.take(np.arange(start, min(start + block_size, len(masses))))
        masks, positions = distinct_masks(block.bits)
        yield (
            csr_array((block.values, positions, block.starts), (len(block), len(masks))),
            frame.members(masks),
        )


def plausibilities(masses: RaggedMasses, frame: Frame) -> np.ndarray:
    """(n_items, n_labels), after normalising. Total conflict leaves every label as plausible as the others."""
    normalised, _ = masses.normalised()
    found = np.concatenate([item_by_set @ members for item_by_set, members in _blocks(normalised, frame)])
    found[normalised.sizes == 0] = 1
    return found


def _score(
    item_by_set: csr_array, members: np.ndarray, decision: str, abstain_below: float
) -> dict[str, np.ndarray]:
    """Columns with a row for each normalised function: its choice, and the measures of its leading label."""
    scores = {by: item_by_set @ label_shares(members, by) for by in CRITERIA}  # (n_items, n_labels) each
    deciding = scores[decision]
    leader = np.argmax(is_leading(deciding), axis=1)
    columns = {by: scores[by][np.arange(len(leader)), leader].clip(max=1) for by in CRITERIA}
    columns["leader"] = leader
    columns["is_undecided"] = choose(deciding, abstain_below) == NO_DECISION
    columns["is_tie"] = choose(deciding) == NO_DECISION

    is_frame = members.all(axis=1)
    columns["uncertainty"] = item_by_set @ is_frame.astype(float)
    other_sets_with_mass = item_by_set.sign() @ (~is_frame).astype(float)
    columns["is_vacuous"] = other_sets_with_mass == 0
    return columns


def verdicts(
    masses: RaggedMasses, conflict: np.ndarray, frame: Frame, decision: str, abstain_below: float
) -> Verdicts:
    """``masses`` and ``conflict`` are as ``rules.finish`` gives them."""
    normalised, _ = masses.normalised()
    blocks = [_score(*block, decision, abstain_below) for block in _blocks(normalised, frame)]
    scored = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    is_undefined = normalised.sizes == 0
    reasons = [
        is_undefined | np.isinf(conflict),
        scored["is_vacuous"] & (len(frame) > 1),
        scored["is_tie"],
        scored["is_undecided"],
    ]
    status = np.select(reasons, range(len(reasons)), default=DECIDED)
    measures = {name: np.where(is_undefined, np.nan, scored[name]) for name in (*CRITERIA, "uncertainty")}
    return Verdicts(scored["leader"], status, measures)


def singleton_verdicts(masses: np.ndarray, decision: str) -> Verdicts:
    """As ``verdicts``, for normalised masses (n_items, n_labels + 1) on single labels and then the frame."""
    n_labels = masses.shape[1] - 1
    uncertainty = masses[:, -1]
    beyond_belief = {
        "pignistic": uncertainty / n_labels,
        "belief": 0 * uncertainty,
        "plausibility": uncertainty,
    }
    leads = is_leading(masses[:, :-1] + beyond_belief[decision][:, None])
    leader = leads.argmax(axis=1)
    belief = masses[np.arange(len(masses)), leader]

    reasons = {"no evidence": belief == 0, "tie": leads.sum(axis=1) > 1}
    status = np.select(list(reasons.values()), list(map(STATUSES.index, reasons)), default=DECIDED)
    measures = {by: np.minimum(belief + beyond_belief[by], 1) for by in CRITERIA}
    return Verdicts(leader, status, measures | {"uncertainty": uncertainty})
