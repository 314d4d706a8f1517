"""Votes in, tables out, with no Spark."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dsfusion_core.belief.decisions import CRITERIA
from dsfusion_core.belief.frames import Frame
from dsfusion_core.belief.ragged import RaggedMasses, starts_of
from dsfusion_core.belief.rules import RULES, as_states, finish, merge_states
from dsfusion_core.belief.verdicts import DECIDED, STATUSES, singleton_verdicts, verdicts
from dsfusion_core.belief.voting import findings
from dsfusion_core.belief.voting.ballots import TRUTH, Ballots
from dsfusion_core.belief.voting.inputs import Inputs
from dsfusion_core.belief.voting.learning import check_size, learn
from dsfusion_core.belief.voting.masses import TrustedVotes
from dsfusion_core.belief.voting.review import decision_columns, for_review
from dsfusion_core.foundation.errors import check_choice
from dsfusion_core.statistics.calibration import check_coverage


@dataclass(frozen=True, eq=False)
class FusedVotes:
    """What ``fuse_votes`` returns. The tables have the columns that the job ``combine`` writes.

    Parameters
    ----------
    decisions : DataFrame
        A row for each ``item``, in the order that they came: its ``label`` as text, its ``status``, the calibrated
        ``confidence``, and the ``belief``, ``plausibility``, ``uncertainty`` and ``conflict`` of the fused masses.
    probabilities : DataFrame
        The calibrated probability of each label, with the items as its index.
    sources : DataFrame
        A row for each ``source``: its ``accuracy``, from ``accuracy_low`` to ``accuracy_high`` with 95% probability,
        its commonest ``confusions``, and the flags ``random``, ``contrary``, ``copying`` and ``one_label``.
    confusions : DataFrame
        The ``probability`` of each ``answer``, by ``source`` and ``truth``.
    review : DataFrame
        Up to 10,000 items with no truth, by the ``gain`` of another look, the highest first.
    held_out : dict or None
        The ``accuracy``, ``calibration_error`` and ``brier`` score on ``items`` whose truth was held out.
    remarks : list of str
        What was merged or left out, and what could not be learned.

    Examples
    --------
    >>> from dsfusion_core.belief import fuse_votes
    >>> fuse_votes([["cat", "cat", "dog"], ["dog", None, "dog"]]).probabilities.columns.tolist()
    ['cat', 'dog']
    """

    decisions: pd.DataFrame
    probabilities: pd.DataFrame
    sources: pd.DataFrame
    confusions: pd.DataFrame
    review: pd.DataFrame
    held_out: dict[str, float | None] | None
    remarks: list[str]


def _combined(
    masses: RaggedMasses, sizes: np.ndarray, frame: Frame, rule: str
) -> tuple[RaggedMasses, np.ndarray]:
    """Each item's masses and conflict. One with no votes gets a vacuous one."""
    whole = frame.pack([frame.whole])
    if not sizes.all():
        vacuous = RaggedMasses.of(whole, np.ones(1), starts_of(np.ones(1, int)))
        functions = np.insert(np.arange(len(masses)), starts_of(sizes)[:-1][sizes == 0], len(masses))
        masses = RaggedMasses.join([masses, vacuous]).take(functions)
    counts = np.maximum(sizes, 1)
    return finish(
        rule, merge_states(rule, as_states(rule, masses, whole[0]), starts_of(counts)), counts, whole[0]
    )


def fuse_votes(
    votes: pd.DataFrame | ArrayLike | None = None,
    *,
    probabilities: pd.DataFrame | Mapping[Any, ArrayLike] | None = None,
    truth: pd.DataFrame | pd.Series | Mapping[Any, Any] | ArrayLike | None = None,
    frame: Iterable[object] | None = None,
    abstain: Iterable[object] = (),
    rule: str = "dempster",
    decision: str = "pignistic",
    coverage: float | None = None,
    seed: int = 0,
) -> FusedVotes:
    """Learn how far to trust each source from how the sources agree, and fuse their votes.

    Parameters
    ----------
    votes : DataFrame, or array-like of shape (n_items, n_sources), optional
        The columns ``item``, ``source``, ``label`` and optionally ``confidence``; or a row for each item and a column
        for each source. ``task`` and ``worker`` are understood. A vote may be a set, ``"a|b"``. None, NaN and empty
        text are no vote.
    probabilities : DataFrame or mapping, optional
        The columns ``item``, ``source`` and one for each label; or, for each source, an array or a DataFrame of shape
        (n_items, n_labels).
    truth : DataFrame, Series, mapping or array-like, optional
        The true label of some items, to learn from and to calibrate on.
    frame : iterable, optional
        All the possible labels. By default it is the labels seen.
    abstain : iterable, optional
        Further answers that are no vote, such as Snorkel's -1.
    rule : str, default "dempster"
        The rule that fuses the votes' mass functions. ``combine`` gives each one's formula.
    decision : {"pignistic", "belief", "plausibility"}, default "pignistic"
        The score that picks a label.
    coverage : float, optional
        Add prediction sets that hold the truth this often, as in 0.95.
    seed : int, default 0
        Deals the items with truth into folds.

    Returns
    -------
    FusedVotes
        The decisions, and what was learned of the sources.

    Raises
    ------
    InputError
        If a column is missing, a number is out of range, there is only one label, or there are too many sources and
        labels.

    References
    ----------
    Dawid, A. P. and Skene, A. M. (1979). Maximum likelihood estimation of observer error-rates using the EM
    algorithm. Applied Statistics 28(1).

    Examples
    --------
    >>> import numpy as np
    >>> from dsfusion_core.belief import fuse_votes
    >>> random = np.random.default_rng(0)
    >>> truth = random.integers(2, size=2000)
    >>> is_right = random.random((2000, 5)) < [0.9, 0.8, 0.8, 0.5, 0.2]
    >>> fused = fuse_votes(np.where(is_right, truth[:, None], 1 - truth[:, None]))
    >>> fused.sources.accuracy.round(1).tolist()
    [0.9, 0.8, 0.8, 0.5, 0.2]
    >>> fused.sources.contrary.tolist()
    [False, False, False, False, True]
    """
    check_choice("rule", rule, list(RULES))
    check_choice("decision", decision, CRITERIA)
    if coverage is not None:
        check_coverage(coverage)
    inputs = Inputs.of(
        votes, probabilities, truth, None if frame is None else Frame.of(frame).labels, abstain
    )
    labels = inputs.vocabulary.frame
    items = inputs.items
    check_size(len(inputs.sources), len(labels))
    ballots = Ballots.of(
        inputs.rows, inputs.vocabulary.members, lambda item: str(items.iloc[item]), len(items), seed
    )

    learned = learn(lambda measure: measure(ballots), len(inputs.sources), len(labels))
    remarks = inputs.vocabulary.remarks + findings.remarks(learned, inputs.sources, coverage)
    trusted = TrustedVotes.of(ballots, learned.trust)
    chances = trusted.probabilities
    if rule == "dempster" and not trusted.is_set.any():
        evidence = trusted.by_dempster()
        conflict = evidence.conflict()
        leader, status, measures = singleton_verdicts(evidence.masses(), decision)
    else:
        masses, conflict = _combined(trusted.masses(labels, labels.whole), ballots.sizes, labels, rule)
        leader, status, measures = verdicts(masses, conflict, labels, decision, abstain_below=0)

    columns = {
        "item": items,
        "label": pd.Index(labels.labels).take(leader).where(status == DECIDED),
        "status": pd.Index(STATUSES).take(status),
        **measures,
        "conflict": conflict,
        "sources": ballots.sizes,
        **decision_columns(chances, leader, ballots.truth, labels, learned.trust.calibration, coverage),
    }
    is_listed = np.bincount(inputs.rows.item[inputs.rows.role != TRUTH], minlength=len(items)) > 0
    return FusedVotes(
        decisions=pd.DataFrame(columns)[is_listed].reset_index(drop=True),
        probabilities=pd.DataFrame(chances, pd.Index(items, name="item"), list(labels.labels))[is_listed],
        sources=learned.sources(inputs.sources, labels.labels),
        confusions=learned.confusions(inputs.sources, labels.labels),
        review=for_review(items, ballots, chances, leader, labels),
        held_out=findings.held_out_scores(learned.held_out),
        remarks=remarks,
    )
