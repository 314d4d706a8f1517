"""What the report needs of the matches, gathered in bounded memory as the batches pass."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from dsfusion_core.matching import Matches
from dsfusion_core.matching.correlation import standardise
from dsfusion_core.matching.method import Method
from dsfusion_core.matching.sources import Sources
from dsfusion_core.statistics.calibration import Reliability
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.map_and_tree_reduce import SparkLibrary
from dsfusion_jobs.runtime.tasks import map_capped

_SHOWN = 8
_POINTS = 5_000


@dataclass
class Doubtful:
    """A candidate with little belief, its two likeliest classes, and the best template of each."""

    name: str
    truth: str | None
    array: np.ndarray
    classes: tuple[int, int]
    beliefs: tuple[float, float]
    templates: list[np.ndarray] = field(default_factory=list)


class Digest:
    def __init__(self, coverage: float | None) -> None:
        self.coverage = coverage
        self.covered = self.set_members = 0
        self.reliability = dict.fromkeys(("confidence", "belief"), Reliability.of(np.empty(0), np.empty(0)))
        self.count = self.undecided = self.right = 0
        self.belief_sum = self.uncertainty_sum = 0.0
        self.confusion: Counter[tuple[str | None, str | None]] = Counter()
        self.doubtful: list[Doubtful] = []
        self.points = np.empty((0, 4))
        """An even sample: its lot, the belief, the uncertainty, and 1 where the match is right."""

    def add(self, block: Block, matches: Matches) -> None:
        labels, decided = matches.labels, matches.choice >= 0
        right = np.zeros(len(block), bool) if block.labels is None else labels == block.labels
        truths = [None] * len(block) if block.labels is None else block.labels.tolist()
        self.confusion.update(zip(truths, labels.tolist(), strict=True))
        self.count += len(block)
        self.right += int(right.sum())
        self.undecided += int((~decided).sum())
        self.belief_sum += float(matches.belief.sum())
        self.uncertainty_sum += float(matches.uncertainty.sum())
        self.reliability["confidence"] += Reliability.of(matches.confidence, right)
        self.reliability["belief"] += Reliability.of(matches.belief[decided], right[decided])
        if self.coverage is not None:
            sets = matches.prediction_sets(self.coverage)
            self.set_members += int(sets.sum())
            self.covered += (
                0 if block.labels is None else int(sets[block.labels[:, None] == matches.frame].sum())
            )

        lot = block.index * 0.6180339887498949 % 1  # the golden ratio spreads any run of indices evenly
        points = np.vstack([self.points, np.column_stack([lot, matches.belief, matches.uncertainty, right])])
        self.points = points[np.argsort(points[:, 0])[:_POINTS]]

        for row in np.flatnonzero(decided)[np.argsort(matches.belief[decided], kind="stable")[:_SHOWN]]:
            beliefs, first = matches.masses[row, :-1], int(np.argmax(matches.frame == labels[row]))
            second = next(int(k) for k in np.argsort(-beliefs, kind="stable") if k != first)
            name = str(block.index[row] if block.names is None else block.names[row])
            pair = (float(beliefs[first]), float(beliefs[second]))
            self.doubtful.append(Doubtful(name, truths[row], block.arrays[row].copy(), (first, second), pair))
        self.doubtful = sorted(self.doubtful, key=lambda found: found.beliefs[0])[:_SHOWN]

    def find_templates(self, library: SparkLibrary, method: Method) -> None:
        """Fill in the doubtful candidates' best templates, as the method's recipe ranks them."""
        if not self.doubtful:
            return
        recipe, wanted = method.recipe, [found.classes for found in self.doubtful]
        unit = standardise(recipe.candidates(np.stack([found.array for found in self.doubtful])))

        def nearest(blocks: Iterable[Sources]) -> Iterator[dict]:
            for block in blocks:
                names = block.row_names
                correlations, found = standardise(block.templates) @ unit.T, {}
                for k, classes in enumerate(wanted):
                    for side, wanted_class in enumerate(classes):
                        rows = np.flatnonzero(block.classes == wanted_class)
                        if len(rows):
                            row = rows[np.argmax(correlations[rows, k])]
                            found[k, side] = (float(correlations[row, k]), names[row])
                yield found

        def better(a: dict, b: dict) -> dict:
            return {key: max(hits[key] for hits in (a, b) if key in hits) for key in a | b}

        best = map_capped(library.described(recipe), nearest).treeReduce(better)
        templates = library.templates_of([(best[k, side][1], wanted[k][side]) for k, side in sorted(best)])
        for k, found in enumerate(self.doubtful):
            found.templates = templates[2 * k : 2 * k + 2]
