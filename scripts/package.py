"""Build the wheel and the sdist, dsfusion.zip for --py-files, and dsfusion-environment.tar.gz for --archives."""

import argparse
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
# Spark gives its executors PySpark. The archive brings the libraries, and runs them on the node's own Python.
LAUNCHER = f"""#!/bin/sh
PYTHONPATH="$(cd "$(dirname "$0")/../site" && pwd)${{PYTHONPATH:+:$PYTHONPATH}}"
export PYTHONPATH
exec "${{DSFUSION_PYTHON:-python{sys.version_info.major}.{sys.version_info.minor}}}" "$@"
"""


def dependencies(name: str) -> list[metadata.Distribution]:
    """Every installed library that the package needs, directly or not, but for PySpark and the extras."""
    found: dict[str, metadata.Distribution] = {}
    unvisited = [name]
    while unvisited:
        for line in metadata.requires(unvisited.pop()) or ():
            requirement = Requirement(line)
            applies = requirement.marker is None or requirement.marker.evaluate({"extra": ""})
            if not applies or requirement.name == "pyspark":
                continue
            distribution = metadata.distribution(requirement.name)
            if distribution.name not in found:
                found[distribution.name] = distribution
                unvisited.append(requirement.name)
    return list(found.values())


def pack_environment(wheel: Path, target: Path) -> None:
    """From the libraries installed here, so that the executors run the driver's versions."""
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(target, "w:gz", compresslevel=1, dereference=True) as archive,
    ):
        with zipfile.ZipFile(wheel) as content:
            content.extractall(f"{folder}/site")
        launcher = Path(folder, "python")
        launcher.write_text(LAUNCHER)
        launcher.chmod(0o755)
        archive.add(launcher, "bin/python")
        archive.add(f"{folder}/site", "site")
        for distribution in dependencies("dsfusion"):
            for file in distribution.files or ():
                # A path with .. is a script, which lies outside site-packages.
                is_wanted = ".." not in file.parts and "__pycache__" not in file.parts
                if is_wanted and Path(file.locate()).is_file():
                    archive.add(file.locate(), f"site/{file}")


def main() -> None:
    parser = argparse.ArgumentParser("scripts/package", description=__doc__)
    parser.add_argument("folder", nargs="?", default=ROOT / "dist", type=Path)
    parser.add_argument("--no-environment", action="store_true", help="leave out the large archive")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as built:
        done = subprocess.run(
            [sys.executable, "-m", "build", "--outdir", built, ROOT],
            capture_output=True,
            text=True,
            cwd=built,
        )
        if done.returncode:
            sys.exit(done.stdout + done.stderr)
        (wheel,) = Path(built).glob("*.whl")
        shutil.copy(wheel, f"{built}/dsfusion.zip")
        if not options.no_environment:
            pack_environment(wheel, Path(built, "dsfusion-environment.tar.gz"))
        options.folder.mkdir(parents=True, exist_ok=True)
        for path in sorted(Path(built).iterdir()):
            print(shutil.copy(path, options.folder))


if __name__ == "__main__":
    main()
