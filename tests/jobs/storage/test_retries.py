"""Which faults are tried again, and how often."""

import pytest

from dsfusion_core import InputError
from dsfusion_jobs.storage import faults
from dsfusion_jobs.storage.faults import StorageError, StorageOutageError, access_error, outage, retried


@pytest.fixture
def pauses(monkeypatch):
    taken = []
    monkeypatch.setattr(faults.time, "sleep", taken.append)
    return taken


def failing(*errors):
    left = list(errors)

    def attempt():
        if left:
            raise left.pop(0)
        return "done"

    return attempt


def test_an_outage_is_tried_three_times(pauses):
    down = outage("read", "a", "down")
    assert retried(failing(down, down)) == "done"
    with pytest.raises(StorageOutageError):
        retried(failing(down, down, down))
    assert pauses == [1, 4, 1, 4]


def test_a_refusal_is_not_tried_again(pauses):
    with pytest.raises(StorageError):
        retried(failing(access_error("read", "a", "denied")))
    assert pauses == []


def test_an_outage_that_took_long_is_not_tried_again(pauses, monkeypatch):
    monkeypatch.setattr(faults, "_RETRY_WITHIN_S", -1)
    with pytest.raises(StorageOutageError):
        retried(failing(outage("read", "a", "down")))
    assert pauses == []


def test_no_reader_catches_it_as_damage():
    assert not issubclass(StorageError, InputError | ValueError | OSError | EOFError)
