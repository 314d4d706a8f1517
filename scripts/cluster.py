"""A Spark standalone master and two workers on loopback. It stops only the processes that it started."""

import argparse
import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

HOST = "127.0.0.1"
FOLDER = Path(os.environ.get("DSFUSION_CLUSTER", Path(__file__).resolve().parents[1] / ".cluster"))
RECORD = FOLDER / "cluster.json"
WORKERS = ("worker-1", "worker-2")
PROCESS_COUNT = 1 + len(WORKERS)
PAGE_PORT = 8080  # Spark's usual one
# Seconds, all chosen by hand.
START_TIMEOUT_S = 120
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


def launched() -> dict[str, tuple[int, str]]:
    """The number and the birth of each process that this script started, by name."""
    return json.loads(RECORD.read_text())["processes"] if RECORD.exists() else {}


def running() -> dict[str, int]:
    """The numbers of those that are still alive."""
    return {name: pid for name, (pid, started) in launched().items() if started and birth(pid) == started}


def free_port(wanted: int) -> int:
    """The wanted port if it is free, and any free one if it is taken or is 0."""
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, wanted))
        except OSError:
            probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_for(log: Path, words: str, count: int) -> None:
    """Wait until the log holds the words that many times. If a process dies first, stop the rest and exit."""
    deadline = time.monotonic() + START_TIMEOUT_S
    while log.read_text(errors="replace").count(words) < count:
        if time.monotonic() > deadline or len(running()) < len(launched()):
            stop()
            sys.exit(
                f"Error: the cluster did not start. It needs Java 17 or later; its logs are in {FOLDER}."
            )
        time.sleep(POLL_S)


def start(options: argparse.Namespace) -> int:
    if len(running()) == PROCESS_COUNT:
        return status()
    stop()
    FOLDER.mkdir(parents=True, exist_ok=True)
    home = Path(find_spec("pyspark").origin).parent
    port = free_port(options.port)
    page = free_port(PAGE_PORT if options.port else 0)
    record = {"master": f"spark://{HOST}:{port}", "page": f"http://{HOST}:{page}", "processes": {}}
    environment = os.environ | {
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_IP": HOST,
        "SPARK_DAEMON_MEMORY": "256m",
        "SPARK_DAEMON_JAVA_OPTS": "-Dspark.master.rest.enabled=false -XX:+UseSerialGC -XX:TieredStopAtLevel=1",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",  # the executors' python3
    }

    def launch(name: str, main: str, *arguments: object) -> None:
        command = [home / "bin/spark-class", f"org.apache.spark.deploy.{main}", "--host", HOST, *arguments]
        with open(FOLDER / f"{name}.log", "w") as log:
            process = subprocess.Popen(
                list(map(str, command)),
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        record["processes"][name] = process.pid, birth(process.pid)
        RECORD.write_text(json.dumps(record))

    launch("master", "master.Master", "--port", port, "--webui-port", page)
    wait_for(FOLDER / "master.log", "New state: ALIVE", 1)
    for name in WORKERS:
        resources = "--cores", options.cores, "--memory", options.memory, "--work-dir", FOLDER / name
        launch(name, "worker.Worker", *resources, "--webui-port", 0, record["master"])
    wait_for(FOLDER / "master.log", "Registering worker", len(WORKERS))
    return status()


def stop() -> int:
    """Each process leads a group of its own, which holds its executors too."""
    for stop_signal, seconds in WAIT_AFTER_SIGNAL_S.items():
        for pid in running().values():
            with suppress(ProcessLookupError):
                os.killpg(pid, stop_signal)
        deadline = time.monotonic() + seconds
        while running() and time.monotonic() < deadline:
            time.sleep(POLL_S)
    RECORD.unlink(missing_ok=True)
    return 0


def status() -> int:
    """The master's URL goes to standard output, alone, for scripts."""
    alive = running()
    processes = ", ".join(f"{name} is process {pid}" for name, pid in alive.items())
    print(processes or "The cluster is not running.", file=sys.stderr)
    if "master" in alive:
        record = json.loads(RECORD.read_text())
        print(f"Its page is {record['page']}", file=sys.stderr)
        print(record["master"])
    return 0 if len(alive) == PROCESS_COUNT else 1


def main() -> int:
    parser = argparse.ArgumentParser("scripts/cluster", description=__doc__)
    parser.add_argument("action", choices=["start", "stop", "status"])
    parser.add_argument(
        "--port", type=int, default=7077, help="the master's; a free one if it is taken, or 0"
    )
    parser.add_argument(
        "--cores", type=int, default=max(1, (os.cpu_count() or 2) // 2), help="for each worker"
    )
    parser.add_argument("--memory", default="2g", help="for each worker's executors")
    options = parser.parse_args()
    if options.action == "start":
        return start(options)
    if options.action == "stop":
        return stop()
    return status()


if __name__ == "__main__":
    sys.exit(main())
