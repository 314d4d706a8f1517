"""Which columns of a Parquet or catalog table hold the arrays, and what is known of them."""

from collections.abc import Sequence
from dataclasses import dataclass

from dsfusion_core.foundation.errors import InputError, listing
from dsfusion_jobs.formats.tables.dialect import key

VALUE_ROLES = ("array", "content")
TEXT_ROLES = ("id", "label", "source")
# The columns that name the rows of a table with no ``id``. Spark's binaryFile writes the second.
_OTHER_IDS = ("candidate", "path")


def _first_present(names: Sequence[str], wanted: Sequence[str]) -> str | None:
    """The table's own spelling of the first wanted column that it has."""
    by_key = {key(name): name for name in names}
    for name in wanted:
        if name in names:
            return name
        if key(name) in by_key:
            return by_key[key(name)]
    return None


@dataclass(frozen=True)
class ColumnNames:
    """The column that the user named for each role. None stands for the role's own name."""

    array: str | None = None
    content: str | None = None
    id: str | None = None
    label: str | None = None
    source: str | None = None

    def values_in(self, names: Sequence[str]) -> dict[str, str]:
        """The one column that holds the items, by its role; or nothing. One that the user named comes first."""
        named = [(role, getattr(self, role)) for role in VALUE_ROLES if getattr(self, role)]
        usual = [(role, role) for role in VALUE_ROLES if not getattr(self, role)]
        for role, wanted in named + usual:
            if found := _first_present(names, [wanted]):
                return {role: found}
        return {}

    def find(self, path: str, names: Sequence[str], needed: Sequence[str]) -> dict[str, str]:
        """The table's column for each role that it fills. One named for a ``needed`` role must be there."""
        found = self.values_in(names)
        if not found:
            wanted = [name for name in (self.array, self.content) if name] or list(VALUE_ROLES)
            raise InputError(
                f"{path} has no column {' or '.join(map(repr, wanted))}; it has {listing(names)}. "
                "Name the lists of numbers with --array-column, or the encoded images with --content-column."
            )
        for role in TEXT_ROLES:
            named = getattr(self, role)
            usual = [role, *_OTHER_IDS] if role == "id" else [role]
            if column := _first_present(names, [named] if named else usual):
                found[role] = column
            elif named and role in needed:
                raise InputError(f"--{role}-column: {path} has no column {named!r}; it has {listing(names)}.")
        return found


USUAL_COLUMNS = ColumnNames()
