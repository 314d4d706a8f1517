"""The settings of a pipeline as a whole. Those of its steps are in its file."""

from datetime import date
from typing import Annotated

from pydantic import BeforeValidator, Field

from dsfusion_jobs.runtime.settings import JobSettings, pairs


class Settings(JobSettings):
    out: str | None = Field(
        None, min_length=1, description="Folder for the steps' folders. [default: the file's, or runs/NAME]"
    )
    overwrite: bool = Field(False, description="Run every step, changed or not.")
    run_date: date | None = Field(
        None, description="Fills {run_date} in the file, as YYYY-MM-DD. [default: today]"
    )
    set: Annotated[dict[str, str], BeforeValidator(pairs)] = Field(
        {}, description="Other values for the file's [values], as NAME=VALUE,NAME=VALUE."
    )
    dry_run: bool = Field(False, description="Check the file and say which steps would run.")
