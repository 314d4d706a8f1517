"""How a table is read, for ``dsfusion inspect`` and the reports."""

from collections import Counter
from collections.abc import Mapping, Sequence

from dsfusion_core.belief.voting.inputs import ITEM_COLUMNS, SOURCE_COLUMNS
from dsfusion_jobs.formats.account import Account, Part, counted
from dsfusion_jobs.formats.tables.columns import labels_of, locate
from dsfusion_jobs.formats.tables.dialect import key
from dsfusion_jobs.formats.tables.roles import ColumnRole, column_roles
from dsfusion_jobs.formats.tables.spellings import one_spelling
from dsfusion_jobs.formats.tables.table import Table
from dsfusion_jobs.formats.tables.vectors import with_vectors_spread

_EVIDENCE = ("item", "source", "focal", "mass")
_VOTES = dict.fromkeys(ITEM_COLUMNS, "item") | dict.fromkeys(SOURCE_COLUMNS, "source")


def _account(table: Table, parts: list[Part], n_rows: int | None, labels: Mapping[str, int]) -> Account:
    facts = {"format": table.format or "a Spark table"}
    if n_rows is not None:
        facts["rows"] = f"{n_rows:,}"
    if "," in table.decimal_marks:
        facts["decimal mark"] = " and ".join(map(repr, sorted(table.decimal_marks)))

    spellings = one_spelling(labels)
    counts: Counter[str] = Counter()
    for label, count in labels.items():
        counts[spellings.standard.get(label, label)] += count
    remarks = [*table.remarks, *spellings.remarks]
    if labels:
        n_unlabelled = counts.pop("", 0)
        facts["labels"] = counted(counts, "label")
        if n_unlabelled:
            facts["rows with no label"] = f"{n_unlabelled:,}"
    return Account(table.path, facts, parts, remarks)


def account_of_roles(
    table: Table, roles: Sequence[ColumnRole], n_rows: int | None, labels: Mapping[str, int] | None = None
) -> Account:
    """Of a table of features. ``labels`` counts the rows of each; by default they are counted in ``table``."""
    if labels is None:
        positions = [position for position, column in enumerate(roles) if column.role == "label"]
        labels = Counter(labels_of(table, positions[0]).tolist()) if positions else {}
    return _account(
        table, [Part(column.name, column.role, column.reason) for column in roles], n_rows, labels
    )


def account_of_uses(table: Table, uses: Mapping[str, str]) -> Account:
    """Of a table whose columns have fixed ``uses``, by name. The rest are left out."""
    by_key = {key(name): use for name, use in uses.items()}
    parts = [Part(name, by_key.get(key(name), "left out")) for name in table.names]
    return _account(table, parts, None, {})


def account_of_table(table: Table) -> Account:
    """As the jobs see it with no flags: evidence or votes by their usual columns, and else features."""
    vote_roles = {role for name, role in _VOTES.items() if table.has(name)}
    if all(map(table.has, _EVIDENCE)):
        account = account_of_uses(table, {name: name for name in (*_EVIDENCE, "reliability")})
    elif vote_roles == {"item", "source"} and table.has("label"):
        account = account_of_uses(table, _VOTES | {"label": "vote", "confidence": "confidence"})
    else:
        table = with_vectors_spread(table, kept=["label"])
        label = locate(table.path, table.names, "label", "--label") if table.has("label") else None
        return account_of_roles(table, column_roles(table, label), len(table))
    account.facts["rows"] = f"{len(table):,}"
    return account
