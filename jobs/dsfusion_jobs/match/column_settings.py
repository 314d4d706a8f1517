"""The flags that name the columns of templates and candidates in Parquet and catalog tables."""

from pydantic import Field

from dsfusion_jobs.formats.images.columns import ColumnNames
from dsfusion_jobs.runtime.settings import JobSettings


class ColumnSettings(JobSettings):
    """They apply to every input that is a table of arrays or of encoded images."""

    array_column: str | None = Field(
        None, description="The column of lists of numbers, in Parquet or a catalog table. [default: array]"
    )
    content_column: str | None = Field(
        None, description="The column of encoded images, in Parquet or a catalog table. [default: content]"
    )
    id_column: str | None = Field(
        None, description="The column that names each row of such a table. [default: id, or path]"
    )
    label_column: str | None = Field(
        None, description="The column of labels in such a table. [default: label]"
    )
    source_column: str | None = Field(
        None, description="The column of sources in such a table. [default: source]"
    )

    def column_names(self) -> ColumnNames:
        """The column that was named for each role."""
        return ColumnNames(
            array=self.array_column,
            content=self.content_column,
            id=self.id_column,
            label=self.label_column,
            source=self.source_column,
        )
