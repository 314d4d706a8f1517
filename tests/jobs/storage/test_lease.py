"""A holder on another machine, with a clock that only the waiting moves."""

import os
import time
from types import SimpleNamespace

import pytest

from dsfusion_core import InputError
from dsfusion_jobs.storage import lease as leases
from dsfusion_jobs.storage.files import LocalStorage

# The store's clock is decades from this machine's.
START_S = 1_000_000


class Store(LocalStorage):
    now_s = START_S

    def write(self, path, content):
        super().write(path, content)
        os.utime(path, (0, self.now_s))


@pytest.fixture
def held(tmp_path, monkeypatch):
    """A store with a fresh lease from another machine, whose holder renews it if ``is_alive``."""
    store = Store()
    store.is_alive = False
    lock = str(tmp_path / f".out.dsfusion-lock-{'0' * 16}-7-1-abc")
    store.write(lock, b"")

    def sleep(seconds):
        store.now_s += seconds
        if store.is_alive and store.now_s > START_S + 15:
            store.write(lock, b"")

    monkeypatch.setattr(leases, "time", SimpleNamespace(sleep=sleep, monotonic=time.monotonic))
    return store


def test_a_retry_waits_for_a_dead_holder_and_takes_over(held, tmp_path, capsys):
    with leases.lease(held, str(tmp_path / "out")):
        assert 120 <= held.now_s - START_S < 125
    assert os.listdir(tmp_path) == []
    assert capsys.readouterr().err.count("Waiting") == 1


def test_a_live_holder_is_known_by_its_first_renewal(held, tmp_path):
    held.is_alive = True
    with pytest.raises(InputError, match="7 on another machine"), leases.lease(held, str(tmp_path / "out")):
        pass
    assert held.now_s - START_S < 20
    assert len(os.listdir(tmp_path)) == 1
