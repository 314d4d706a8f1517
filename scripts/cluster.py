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


def birth(pid: int) -> str:
    """When the process started, which tells it from a later one of that number. Empty if it is dead."""
    command = ["ps", "-o", "stat=,lstart=", "-p", str(pid)]
    state, _, started = (
        subprocess.run(command, capture_output=True, text=True, env=os.environ | {"LC_ALL": "C", "TZ": "UTC"})
        .stdout.strip()
        .partition(" ")
    )
    return "" if state.startswith("Z") else started.strip()


def running() -> dict[str, int]:
    known = json.loads(RECORD.read_text())["processes"] if RECORD.exists() else {}
    return {name: pid for name, (pid, started) in known.items() if started and birth(pid) == started}


def free_port(wanted: int) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, wanted))
        except OSError:
            probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_for(log: Path, words: str, count: int) -> None:
    deadline = time.monotonic() + 120
    while log.read_text(errors="replace").count(words) < count:
        if time.monotonic() > deadline or len(running()) < len(json.loads(RECORD.read_text())["processes"]):
            stop()
            sys.exit(
                f"Error: the cluster did not start. It needs Java 17 or later; its logs are in {FOLDER}."
            )
        time.sleep(0.3)


def start(options: argparse.Namespace) -> int:
    if len(running()) == 3:
        return status()
    stop()
    FOLDER.mkdir(parents=True, exist_ok=True)
    home = Path(find_spec("pyspark").origin).parent
    port, page = free_port(options.port), free_port(options.port and 8080)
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
    for name in ("worker-1", "worker-2"):
        resources = "--cores", options.cores, "--memory", options.memory, "--work-dir", FOLDER / name
        launch(name, "worker.Worker", *resources, "--webui-port", 0, record["master"])
    wait_for(FOLDER / "master.log", "Registering worker", 2)
    return status()


def stop() -> int:
    """Each process leads a group of its own, which holds its executors too."""
    for sign, seconds in ((signal.SIGTERM, 15), (signal.SIGKILL, 5)):
        for pid in running().values():
            with suppress(ProcessLookupError):
                os.killpg(pid, sign)
        deadline = time.monotonic() + seconds
        while running() and time.monotonic() < deadline:
            time.sleep(0.2)
    RECORD.unlink(missing_ok=True)
    return 0


def status() -> int:
    """The master's URL goes to standard output, alone, for scripts."""
    alive = running()
    print(
        ", ".join(f"{name} is process {pid}" for name, pid in alive.items()) or "The cluster is not running.",
        file=sys.stderr,
    )
    if "master" in alive:
        record = json.loads(RECORD.read_text())
        print(f"Its page is {record['page']}", file=sys.stderr)
        print(record["master"])
    return 0 if len(alive) == 3 else 1


if __name__ == "__main__":
    parser = argparse.ArgumentParser("scripts/cluster", description=__doc__)
    parser.add_argument("action", choices=["start", "stop", "status"])
    parser.add_argument(
        "--port", type=int, default=7077, help="the master's; a free one if it is taken, or 0"
    )
    parser.add_argument(
        "--cores", type=int, default=max(1, (os.cpu_count() or 2) // 2), help="for each worker"
    )
    parser.add_argument("--memory", default="2g", help="for each worker's executors")
    given = parser.parse_args()
    sys.exit(start(given) if given.action == "start" else stop() if given.action == "stop" else status())
