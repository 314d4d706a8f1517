"""One lab: its daemons, and the commands that reach them. Labs in different folders can run at once."""

import http.client
import json
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Iterable
from contextlib import closing, suppress
from importlib.util import find_spec
from pathlib import Path

from daemons import HOST, Daemons, free_port
from hadoop_lab import install
from hadoop_lab.configuration import PORT_NAMES, QUICK_JVM, write_configuration

ROOT = Path(__file__).resolve().parents[2]
SPARK_HOME = Path(find_spec("pyspark").origin).parent
# Clients act as this user, who owns /user/analyst and nothing else. HDFS's superuser is whoever started it.
USER = "analyst"
SERVICES = {"hdfs": ("namenode", "datanode"), "yarn": ("resourcemanager", "nodemanager"), "s3": ("s3",)}
_MAIN_CLASSES = {
    "namenode": "org.apache.hadoop.hdfs.server.namenode.NameNode",
    "datanode": "org.apache.hadoop.hdfs.server.datanode.DataNode",
    "resourcemanager": "org.apache.hadoop.yarn.server.resourcemanager.ResourceManager",
    "nodemanager": "org.apache.hadoop.yarn.server.nodemanager.NodeManager",
}
# What a daemon's log says once it can be used.
_READY_WORDS = {
    "datanode": "Successfully sent block report",
    "nodemanager": "Registered with ResourceManager",
    "s3": "The bucket is ready",
}
_OPENED_PACKAGES = ("java.lang", "java.lang.reflect", "java.io", "java.net", "java.nio", "java.util")


class Lab:
    """The lab in a folder. HDFS keeps its files there from one start to the next; S3 forgets its own."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.conf = folder / "conf"
        self.container_logs = folder / "logs"
        self.daemons = Daemons(folder)

    @property
    def ports(self) -> dict[str, int]:
        return json.loads((self.folder / "ports.json").read_text())

    def address(self, service: str) -> str:
        """HDFS's root, YARN's web page, or S3's endpoint."""
        if service == "hdfs":
            return f"hdfs://{HOST}:{self.ports['hdfs']}"
        return f"http://{HOST}:{self.ports['yarn_page' if service == 'yarn' else 's3']}"

    @property
    def home(self) -> str:
        """The folder in HDFS that the lab's user may write to."""
        return f"{self.address('hdfs')}/user/{USER}"

    def running_services(self) -> list[str]:
        alive = self.daemons.running()
        return [service for service, names in SERVICES.items() if set(names) <= set(alive)]

    def start(self, *services: str) -> None:
        """Start those daemons of the services that are not running. YARN brings HDFS, where it stages jobs."""
        wanted = set(services or SERVICES)
        if "yarn" in wanted:
            wanted.add("hdfs")
        self.folder.mkdir(parents=True, exist_ok=True)
        alive = self.daemons.running()
        if dead := set(self.daemons.launched()) - set(alive):
            self.daemons.stop(*dead)
        if not alive:
            (self.folder / "ports.json").write_text(json.dumps({name: free_port() for name in PORT_NAMES}))
        write_configuration(self.folder, self.ports, "hdfs" in wanted or "namenode" in alive, SPARK_HOME)

        missing = [name for service in sorted(wanted) for name in SERVICES[service] if name not in alive]
        if "namenode" in missing and not (self.folder / "data/dfs/name").exists():
            self._administer(self.java_command(_MAIN_CLASSES["namenode"], "-format", "-nonInteractive"))
        for name in missing:
            self._launch(name)
        for name in missing:
            if name in _READY_WORDS:
                self.daemons.wait_for(name, _READY_WORDS[name])
        if "namenode" in missing:
            self.daemons.wait_for("namenode", "Leaving safe mode")
            self._administer(self.shell_command(["-mkdir", "-p", self.home]))
            self._administer(self.shell_command(["-chown", USER, self.home]))

    def stop(self) -> None:
        """End the daemons, and the containers, which lead process groups of their own."""
        if "nodemanager" in self.daemons.running():
            for pid in self.containers().values():
                with suppress(ProcessLookupError):
                    os.killpg(pid, signal.SIGKILL)
        self.daemons.stop()

    def containers(self) -> dict[str, int]:
        """The process group of each running container, by its id, from the NodeManager's own files."""
        groups = {}
        for file in self.folder.glob("data/containers/nmPrivate/application_*/container_*/*.pid"):
            with suppress(FileNotFoundError):  # it has just ended
                pid = int(file.read_text())
                command = ["ps", "-ww", "-o", "args=", "-p", str(pid)]
                if str(self.container_logs) in subprocess.run(command, capture_output=True, text=True).stdout:
                    groups[file.stem] = pid
        return groups

    def environment(self) -> dict[str, str]:
        """The variables that point Spark at the lab. With HDFS, a path with no scheme then lies in ``home``."""
        variables = {
            "HADOOP_CONF_DIR": str(self.conf),
            "SPARK_CONF_DIR": str(self.conf),
            "SPARK_HOME": str(SPARK_HOME),
            "HADOOP_USER_NAME": USER,
            "SPARK_LOCAL_IP": HOST,
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        if "s3" in self.daemons.launched():
            variables["SPARK_DIST_CLASSPATH"] = install.jars("s3a")
        return variables

    def shell_command(self, arguments: Iterable[object]) -> list[str]:
        """Hadoop's file shell, from the client that Spark itself uses."""
        class_path = [self.conf, f"{SPARK_HOME}/jars/*"]
        if "s3" in self.daemons.launched():
            class_path.append(install.jars("s3a"))
        java = ["java", *QUICK_JVM, "-cp", os.pathsep.join(map(str, class_path))]
        return [*java, "org.apache.hadoop.fs.FsShell", *map(str, arguments)]

    def submit_command(self, arguments: Iterable[object], options: Iterable[object] = ()) -> list[str]:
        """The command of docs/clusters.md for YARN in cluster mode, with more ``options`` for spark-submit."""
        command = [
            SPARK_HOME / "bin/spark-submit",
            *("--master", "yarn", "--deploy-mode", "cluster"),
            *("--properties-file", ROOT / "conf/spark-defaults.conf", "--load-spark-defaults"),
            *options,
            ROOT / "jobs/submit.py",
            *arguments,
        ]
        return list(map(str, command))

    def fail_s3(self, **faults: object) -> None:
        """Make S3 fail requests as ``Faults`` in s3_server.py describes, or none. The count starts again."""
        self._ask_s3("PUT", json.dumps(faults))

    def s3_requests(self) -> int:
        """How many requests S3 has counted."""
        return self._ask_s3("GET")

    def _ask_s3(self, method: str, body: str | None = None) -> int:
        with closing(http.client.HTTPConnection(HOST, self.ports["s3"])) as connection:
            connection.request(method, "/_faults", body)
            return int(connection.getresponse().read())

    def java_command(self, main_class: str, *arguments: str) -> list[str]:
        """One of the servers' own classes, such as a daemon or DFSAdmin."""
        return [
            "java",
            "-Xmx512m",
            *QUICK_JVM,
            *(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENED_PACKAGES),
            "-Djava.net.preferIPv4Stack=true",
            f"-Djava.io.tmpdir={self.folder}",
            "-Dlog4j.configuration=daemons.log4j",
            *("-cp", f"{self.conf}{os.pathsep}{install.jars('servers')}"),
            main_class,
            *arguments,
        ]

    def _launch(self, name: str) -> None:
        if name == "s3":
            install.jars("s3a")
            command = [sys.executable, "-P", Path(__file__).with_name("s3_server.py"), self.ports["s3"]]
            self.daemons.launch(name, command, _server_environment() | {"PYTHONPATH": str(install.moto())})
        else:
            self.daemons.launch(name, self.java_command(_MAIN_CLASSES[name]), _server_environment())

    def _administer(self, command: list[str]) -> None:
        done = subprocess.run(command, env=_server_environment(), capture_output=True, text=True)
        if done.returncode:
            self.stop()
            raise SystemExit(f"Error: HDFS could not be set up.\n{done.stderr}")


def _server_environment() -> dict[str, str]:
    """This process's, without what would point a server at another cluster. Containers need JAVA_HOME."""
    foreign = ("HADOOP", "YARN", "SPARK", "PYSPARK", "AWS")
    variables = {name: value for name, value in os.environ.items() if not name.startswith(foreign)}
    java = shutil.which("java")
    if java is None:
        raise SystemExit("Error: the lab needs Java 17 or later. Put it on PATH.")
    variables.setdefault("JAVA_HOME", str(Path(java).resolve().parents[1]))
    return variables | {"AWS_EC2_METADATA_DISABLED": "true"}
