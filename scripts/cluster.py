"""A Spark standalone master and two workers on loopback. It stops only the processes that it started."""

import argparse
import json
import os
import sys
from importlib.util import find_spec
from pathlib import Path

from daemons import HOST, Daemons, free_port

FOLDER = Path(os.environ.get("DSFUSION_CLUSTER", Path(__file__).parents[1] / ".cluster")).resolve()
DAEMONS = Daemons(FOLDER)
RECORD = FOLDER / "cluster.json"
WORKERS = ("worker-1", "worker-2")
PROCESS_COUNT = 1 + len(WORKERS)
PAGE_PORT = 8080  # Spark's usual one


def start(options: argparse.Namespace) -> int:
    if len(DAEMONS.running()) == PROCESS_COUNT:
        return status()
    DAEMONS.stop()
    FOLDER.mkdir(parents=True, exist_ok=True)
    home = Path(find_spec("pyspark").origin).parent
    port = free_port(options.port)
    page = free_port(PAGE_PORT if options.port else 0)
    record = {"master": f"spark://{HOST}:{port}", "page": f"http://{HOST}:{page}"}
    RECORD.write_text(json.dumps(record))
    environment = os.environ | {
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_IP": HOST,
        "SPARK_DAEMON_MEMORY": "256m",
        "SPARK_DAEMON_JAVA_OPTS": "-Dspark.master.rest.enabled=false -XX:+UseSerialGC -XX:TieredStopAtLevel=1",
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",  # the executors' python3
    }

    def launch(name: str, main: str, *arguments: object) -> None:
        command = [home / "bin/spark-class", f"org.apache.spark.deploy.{main}", "--host", HOST, *arguments]
        DAEMONS.launch(name, command, environment)

    launch("master", "master.Master", "--port", port, "--webui-port", page)
    DAEMONS.wait_for("master", "New state: ALIVE")
    for name in WORKERS:
        resources = "--cores", options.cores, "--memory", options.memory, "--work-dir", FOLDER / name
        launch(name, "worker.Worker", *resources, "--webui-port", 0, record["master"])
    DAEMONS.wait_for("master", "Registering worker", len(WORKERS))
    return status()


def status() -> int:
    """The master's URL goes to standard output, alone, for scripts."""
    alive = DAEMONS.running()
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
        DAEMONS.stop()
        return 0
    return status()


if __name__ == "__main__":
    sys.exit(main())
