"""Servers that outlive the script that starts them. A record in their folder lets a later call find them."""

import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

HOST = "127.0.0.1"
# Seconds, all chosen by hand.
START_TIMEOUT_S = 180
POLL_S = 0.2
WAIT_AFTER_SIGNAL_S = {signal.SIGTERM: 15, signal.SIGKILL: 5}


def birth(pid: int) -> str:
    """When the process started, which tells it from a later one of that number. Empty if it is dead."""
    command = ["ps", "-o", "stat=,lstart=", "-p", str(pid)]
    one_spelling = os.environ | {"LC_ALL": "C", "TZ": "UTC"}
    answer = subprocess.run(command, capture_output=True, text=True, env=one_spelling)
    state, _, started = answer.stdout.strip().partition(" ")
    is_zombie = state.startswith("Z")
    return "" if is_zombie else started.strip()


def free_port(wanted: int = 0) -> int:
    """The wanted port if it is free, and any free one if it is taken or is 0."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, wanted))
        except OSError:
            probe.bind((HOST, 0))
        return probe.getsockname()[1]


@dataclass(frozen=True)
class Daemons:
    """The processes that were launched with this folder. No other process is ever signalled."""

    folder: Path

    @property
    def _record(self) -> Path:
        return self.folder / "processes.json"

    def launched(self) -> dict[str, tuple[int, str]]:
        """The number and the birth of each process, by name."""
        return json.loads(self._record.read_text()) if self._record.exists() else {}

    def running(self) -> dict[str, int]:
        """The numbers of those that are still alive."""
        return {name: pid for name, (pid, born) in self.launched().items() if born and birth(pid) == born}

    def log(self, name: str) -> Path:
        return self.folder / f"{name}.log"

    def launch(self, name: str, command: Iterable[object], environment: Mapping[str, str]) -> None:
        with open(self.log(name), "w") as log:
            process = subprocess.Popen(
                list(map(str, command)),
                cwd=self.folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._record.write_text(json.dumps(self.launched() | {name: (process.pid, birth(process.pid))}))

    def wait_for(self, name: str, words: str, count: int = 1) -> None:
        """Wait until a log holds the words that many times. If a process dies first, stop the rest and exit."""

        def has_spoken() -> bool:
            return self.log(name).read_text(errors="replace").count(words) >= count

        _wait_until(lambda: has_spoken() or len(self.running()) < len(self.launched()), START_TIMEOUT_S)
        if not has_spoken():
            self.stop()
            raise SystemExit(
                f"Error: the servers did not start. They need Java 17 or later; their logs are in {self.folder}."
            )

    def stop(self, *names: str) -> None:
        """End those named, or all. Each leads a process group of its own, which ends with it."""
        names = names or tuple(self.launched())

        def alive() -> list[int]:
            return [pid for name, pid in self.running().items() if name in names]

        for stop_signal, seconds in WAIT_AFTER_SIGNAL_S.items():
            for pid in alive():
                with suppress(ProcessLookupError):
                    os.killpg(pid, stop_signal)
            _wait_until(lambda: not alive(), seconds)
        if self._record.exists():
            others = {name: process for name, process in self.launched().items() if name not in names}
            self._record.write_text(json.dumps(others))


def _wait_until(condition: Callable[[], bool], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while not condition() and time.monotonic() < deadline:
        time.sleep(POLL_S)
