import os
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent
ROOT = Path(__file__).parents[2]


def environment(**changes):
    """Without what the tests' own Spark session has set."""
    clean = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYSPARK", "JAVA_HOME"))
    }
    return clean | {name: str(value) for name, value in changes.items()}


def call(folder, *command, **changes):
    return subprocess.run(
        list(map(str, command)), cwd=folder, env=environment(**changes), capture_output=True, text=True
    )


def begin(folder, *command, **changes):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(list(map(str, command)), cwd=folder, env=environment(**changes), **options)


def script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path
