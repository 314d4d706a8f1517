"""Put the accounts of a run's inputs into its record and its report."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from pyspark import AccumulatorParam

from dsfusion_jobs.formats.account import Account, alike_together
from dsfusion_jobs.runtime.run import Run

Records = dict[str, dict[str, Any]]


def _as_records(account: Account) -> Records:
    fields = asdict(account) | {"parts": alike_together(account.parts)}
    del fields["path"]
    return {account.path: fields}


def record_account(run: Run, account: Account) -> None:
    """From the driver. A later account of a path replaces an earlier one."""
    run.accounts.update(_as_records(account))


class _Merging(AccumulatorParam[Records]):
    def zero(self, value: Records) -> Records:
        return {}

    def addInPlace(self, value1: Records, value2: Records) -> Records:
        value1.update(value2)
        return value1


def account_recorder(run: Run) -> Callable[[Account], None]:
    """As ``record_account``, for tasks to call. A task that is tried again changes nothing."""
    accumulator = run.spark.sparkContext.accumulator(run.accounts, _Merging())
    return lambda account: accumulator.add(_as_records(account))
