"""The table ``ranking``: each candidate's leading classes, and the template that spoke most for each."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from dsfusion_core.matching import Matches
from dsfusion_core.matching.descriptions.base import Description
from dsfusion_core.matching.library import MOST_CLASSES
from dsfusion_core.matching.ranking import Ranking
from dsfusion_core.matching.sources import Sources
from dsfusion_core.matching.speakers import NO_SOURCE, source_keys
from dsfusion_jobs.formats.images.block import Block
from dsfusion_jobs.match.library import SparkLibrary
from dsfusion_jobs.runtime.shipping import Shipment, partition_bytes
from dsfusion_jobs.runtime.tasks import on_disk

RANKING = pa.schema(
    [
        ("index", pa.int64()),
        ("rank", pa.int64()),
        ("label", pa.string()),
        ("belief", pa.float64()),
        ("plausibility", pa.float64()),
        ("template", pa.string()),
        ("source", pa.string()),
    ]
)

_KEYS_PER_SOURCE = MOST_CLASSES | 1  # odd, so that no two sources' keys meet where the product wraps round


def _template_keys(of_sources: np.ndarray, classes: np.ndarray) -> np.ndarray:
    """A template is known by its source and its class."""
    return of_sources * _KEYS_PER_SOURCE + classes


def _names_of_group(pair: tuple[Sources, np.ndarray]) -> pa.Table:
    group, names = pair
    keys = _template_keys(np.repeat(source_keys(group.names), group.sizes), group.classes)
    text = {"template": names, "source": group.row_names}
    return pa.table({"key": keys} | {name: pa.array(column.astype(str)) for name, column in text.items()})


@dataclass(frozen=True, eq=False)
class TemplateNames:
    """The columns ``template`` and ``source`` for every template, in the order of their sorted ``keys``."""

    keys: np.ndarray
    names: pa.Table

    @classmethod
    def join(cls, parts: list[pa.Table]) -> Self:
        """From the names of all the groups."""
        table = pa.concat_tables(parts).sort_by("key")
        return cls(table["key"].to_numpy(), table.drop_columns("key"))

    def of_speakers(self, ranking: Ranking) -> pa.Table:
        """A row for each of the ranking's entries. It is null where no template spoke for the class."""
        places = np.searchsorted(self.keys, _template_keys(ranking.source_keys, ranking.classes))
        return self.names.take(pa.array(places, mask=ranking.source_keys == NO_SOURCE))


def ship_names(library: SparkLibrary, description: Description) -> Shipment[TemplateNames]:
    """Send the templates' names to the executors. ``description`` is one that the library is described by."""
    names = on_disk(library.described(description).zip(library.template_names).map(_names_of_group))
    shipment = Shipment(names, partition_bytes(names), TemplateNames.join)
    names.unpersist()
    return shipment


def ranking_table(block: Block, matches: Matches, top: int, names: TemplateNames) -> pa.Table:
    """The rows of ``ranking`` for one batch of candidates."""
    ranking = Ranking.of(matches, top)
    speakers = names.of_speakers(ranking)
    columns = {
        "index": block.index[ranking.rows],
        "rank": ranking.ranks,
        "label": matches.frame[ranking.classes],
        "belief": ranking.belief,
        "plausibility": ranking.plausibility,
        "template": speakers["template"],
        "source": speakers["source"],
    }
    return pa.table(columns, schema=RANKING)
