"""One partition's share of the items: all their votes and their other evidence, and how the two are fused."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.belief.verdicts import plausibilities, verdicts
from dsfusion_core.belief.voting.ballots import TRUTH, Ballots, Rows, distinct_rows
from dsfusion_core.belief.voting.learning import Trust
from dsfusion_core.belief.voting.masses import TrustedVotes
from dsfusion_core.belief.voting.review import decision_columns, for_review
from dsfusion_core.belief.voting.vocabulary import NO_ANSWER, Vocabulary
from dsfusion_jobs.combine.evidence import Block, Evidence
from dsfusion_jobs.combine.item_states import ItemStates
from dsfusion_jobs.combine.partitions import FusionPlan, PartitionInput, PartitionResult, disagreement_sums
from dsfusion_jobs.combine.results import decisions_table, finished, fused_table
from dsfusion_jobs.combine.schemas import REVIEW, VOTED_DECISIONS
from dsfusion_jobs.combine.statements import Statements
from dsfusion_jobs.combine.votes.rows import VoteRows
from dsfusion_jobs.formats.tables.coded import CodedText
from dsfusion_jobs.runtime.blocks import as_arrow


@dataclass(frozen=True, eq=False)
class Share:
    """``items`` names those of the ballots. ``is_listed`` leaves out those that only the truth has.

    ``saved`` holds the rows for a new state, if one is kept.
    """

    items: pa.Array
    is_listed: np.ndarray
    ballots: Ballots
    evidence: PartitionInput
    saved: VoteRows | None


@dataclass(frozen=True, eq=False)
class Voting:
    """What each task needs. ``sources`` are the sorted names of those that vote."""

    plan: FusionPlan
    vocabulary: Vocabulary
    sources: pa.Array
    seed: int
    coverage: float | None

    def _evidence_states(self, evidence: PartitionInput) -> ItemStates:
        return self.plan.merge(evidence.saved, ItemStates.of(evidence.new_statements, self.plan.encoding))

    def share(self, blocks: list[Block | VoteRows]) -> Share:
        """From all the blocks that the shuffle has brought to one partition."""
        encoding = self.plan.encoding
        votes = VoteRows.join([VoteRows.empty(), *(block for block in blocks if isinstance(block, VoteRows))])
        evidence = self.plan.read([block for block in blocks if not isinstance(block, VoteRows)])
        states = self._evidence_states(evidence)

        # Number the items of both together.
        both = CodedText.join([votes.item, CodedText(np.arange(len(states.items)), states.items)])
        items = both.values
        of_votes, of_evidence = np.split(both.codes.astype(np.int32), [len(votes)])
        plausibility = None
        if len(of_evidence):
            plausibility = np.ones((len(items), len(encoding.frame)))
            plausibility[of_evidence] = plausibilities(finished(states, encoding)[0], encoding.frame)

        sources = pc.index_in(votes.source.values, self.sources).fill_null(0).to_numpy()
        answers = np.array(
            [self.vocabulary.numbers.get(text, NO_ANSWER) for text in votes.answer.values.to_pylist()],
            np.int32,
        )
        rows = Rows(
            votes.role, of_votes, sources[votes.source.codes], answers[votes.answer.codes], votes.values()
        )
        ballots = Ballots.of(
            rows,
            self.vocabulary.members,
            lambda item: items[item].as_py(),
            len(items),
            self.seed,
            plausibility,
        )

        is_listed = (
            np.bincount(np.append(of_votes[votes.role != TRUTH], of_evidence), minlength=len(items)) > 0
        )
        saved = self._to_save(votes, rows) if self.plan.options.saves_state else None
        return Share(items, is_listed, ballots, evidence, saved)

    def _to_save(self, votes: VoteRows, rows: Rows) -> VoteRows:
        """The different rows, with each answer in its one spelling."""
        labels = np.array(self.vocabulary.frame.labels)
        spellings = ["|".join(labels[members]) for members in self.vocabulary.members]
        codes = np.where(rows.answer == NO_ANSWER, len(spellings), rows.answer)
        spelled = replace(votes, answer=CodedText(codes, pa.array([*spellings, ""], pa.string())))
        return spelled.take(distinct_rows(rows))

    def conclude(self, share: Share, trust: Trust) -> PartitionResult:
        """Turn the votes into statements, and fuse them with the other evidence."""
        options = self.plan.options
        encoding = self.plan.encoding
        frame = encoding.frame
        ballots = share.ballots
        evidence = share.evidence

        trusted = TrustedVotes.of(ballots, trust)
        masses = trusted.masses(frame, encoding.whole_mask)
        probabilities = trusted.probabilities
        unnamed = CodedText.constant("", len(masses))
        item = CodedText(ballots.items, share.items)
        heads = Evidence(
            item, CodedText(ballots.sources, self.sources), unnamed, unnamed, np.ones(len(masses)), None
        )
        statements = Statements(heads, masses, None).merged_with(evidence.new_statements)
        states = self.plan.merge(evidence.saved, ItemStates.of(statements, encoding))
        listed = share.items.filter(share.is_listed)
        states = ItemStates.join(
            [states, ItemStates.vacuous(listed.filter(pc.invert(pc.is_in(listed, states.items))), encoding)]
        )

        fused, conflict = finished(states, encoding)
        decided = verdicts(fused, conflict, frame, options.decision, options.abstain_below)
        rows = pc.index_in(states.items, share.items).to_numpy()
        decisions = decisions_table(states, conflict, decided, frame)
        more = decision_columns(
            probabilities[rows], decided.leader, ballots.truth[rows], frame, trust.calibration, self.coverage
        )
        leader = probabilities.argmax(axis=1)
        leader[rows] = decided.leader
        tables = {
            "fused": fused_table(states.items, fused, frame),
            "decisions": pa.table(
                dict(zip(decisions.column_names, decisions.columns, strict=True)) | more,
                schema=VOTED_DECISIONS,
            ),
            "sources": disagreement_sums(statements, states),
            "review": as_arrow(
                for_review(share.items.to_pandas(), ballots, probabilities, leader, frame)
            ).cast(REVIEW),
        }
        if share.saved is not None:
            tables |= evidence.state_tables(self._evidence_states(evidence), encoding)
            tables["votes"] = share.saved.as_saved()
        return PartitionResult(tables, len(evidence.new_statements), evidence.repeats)
