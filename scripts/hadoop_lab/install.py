"""The lab's jars and its S3 server, in a cache that every lab of this user shares."""

import fcntl
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

HADOOP_VERSION = "3.5.0"  # that of the client in PySpark, and of the two POM files here
MOTO = ("moto[s3]==5.2.7", "flask", "flask-cors")
CACHE = Path(
    os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "dsfusion", f"hadoop-{HADOOP_VERSION}"
)


def _cached(name: str, command_for: Callable[[Path], list[str]]) -> Path:
    """A folder of the cache, which the command fills if it is missing. It appears whole or not at all."""
    folder = CACHE / name
    if folder.exists():
        return folder
    CACHE.mkdir(parents=True, exist_ok=True)
    with open(CACHE / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():  # another lab may have filled it meanwhile
            unfinished = CACHE / f"{name}.unfinished"
            shutil.rmtree(unfinished, ignore_errors=True)
            command = command_for(unfinished)
            if not shutil.which(command[0]):
                raise SystemExit(f"Error: the lab needs {command[0]} to install its servers. Put it on PATH.")
            print(f"Installing {folder}. This happens once.", file=sys.stderr)
            # The caller may have replaced sys.stderr with something that is no file, as pytest does.
            if subprocess.run(command, stdout=sys.__stderr__).returncode:
                raise SystemExit(f"Error: {folder} could not be installed. The cause is above.")
            unfinished.rename(folder)
    return folder


def jars(name: str) -> str:
    """The class path of what NAME.pom.xml depends on."""
    pom = Path(__file__).with_name(f"{name}.pom.xml")
    maven = ["mvn", "--batch-mode", "--quiet", f"--file={pom}", "dependency:copy-dependencies"]
    folder = _cached(name, lambda target: [*maven, "-DincludeScope=runtime", f"-DoutputDirectory={target}"])
    return f"{folder}/*"


def moto() -> Path:
    """A folder for PYTHONPATH. Its many libraries stay out of the environment that the jobs run in."""
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--disable-pip-version-check"]
    name = f"moto-{sys.implementation.cache_tag}"
    return _cached(name, lambda target: [*pip, f"--target={target}", *MOTO])
