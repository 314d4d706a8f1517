"""The one place that builds a Spark session."""

import logging
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from py4j.java_gateway import JVMView
from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from dsfusion_core import InputError, __version__
from dsfusion_jobs.runtime.scheduler import (
    bounded_wait_for_executors,
    driver_is_on_cluster,
    under_spark_submit,
)
from dsfusion_jobs.storage.faults import raised_on_executor
from dsfusion_jobs.storage.paths import is_local

_DEFAULTS = {
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
}
_STDERR = 2  # its file descriptor
_OLDEST_JAVA = 17  # that Spark 4 runs on
# A Unix socket's whole path must fit in about 100 bytes, and Spark's name for one takes about half.
_LONGEST_SOCKET_FOLDER = 50
# How many tasks look at the executors' Python. Chosen by hand.
_MOST_CHECK_TASKS = 64
# Words in Spark's error, and what they say of the executors' Python.
_WORKER_FAULTS = {
    "PYTHON_VERSION_MISMATCH": "is another version than the driver's",
    "Cannot run program": "does not exist",
    "Error from python worker": "does not start",
    "ModuleNotFoundError": "lacks a module",
}


def _check_java() -> None:
    """Fail with the fix, where Spark would fail with a trace."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    fix = f"Install Java {_OLDEST_JAVA} or later, and put it on PATH or set JAVA_HOME to it."
    if java is None:
        where = f"in JAVA_HOME ({home})" if home else "on PATH"
        raise InputError(f"Spark needs Java, and there is none {where}. {fix}")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(?:1\.)?(\d+)', answer.stderr + answer.stdout)  # Java 8 says 1.8
    if version is None:
        raise InputError(f"{java} does not run. {fix}")
    if int(version[1]) < _OLDEST_JAVA:
        raise InputError(f"{java} is Java {version[1]}. {fix}")


def _loopback(master: str) -> dict[str, str]:
    """A driver whose executors are all on this machine need not listen to any other."""
    if re.match(r"local|spark://(127\.0\.0\.1|localhost):", master):
        return {"spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1"}
    return {}


def _local_settings(preload: str) -> dict[str, str]:
    """Settings for a quick start and a small footprint in local mode."""
    settings = {
        "spark.ui.enabled": "false",
        # The JVM here mostly moves bytes. A small nursery keeps its footprint small and steady.
        "spark.driver.defaultJavaOptions": "-XX:+UseSerialGC -Xms256m -Xmn96m -XX:TieredStopAtLevel=1",
    }
    if os.environ["PYSPARK_PYTHON"] == sys.executable:
        settings["spark.python.daemon.module"] = "dsfusion_jobs.runtime.daemon"
        settings["spark.executorEnv.DSFUSION_PRELOAD"] = preload
    if os.name == "posix" and len(tempfile.gettempdir()) < _LONGEST_SOCKET_FOLDER:
        settings["spark.python.unix.domain.socket.enabled"] = "true"
        settings["spark.python.unix.domain.socket.dir"] = tempfile.gettempdir()
    return settings


@contextmanager
def _stderr_to(log: Path) -> Iterator[None]:
    """A JVM started in here inherits the log as its standard error, and keeps it."""
    sys.stderr.flush()
    saved = os.dup(_STDERR)
    try:
        with log.open("ab") as file:
            os.dup2(file.fileno(), _STDERR)
        yield
    finally:
        os.dup2(saved, _STDERR)
        os.close(saved)


def _set_log_level(jvm: JVMView, level: str) -> None:
    """Spark applies spark.log.level only after its first few lines."""
    log4j = jvm.org.apache.logging.log4j
    jvm.org.apache.spark.SparkConf().log()  # Spark's first logger loads its default levels, over any others
    log4j.core.config.Configurator.setRootLevel(log4j.Level.toLevel(level))


def _attach(builder: SparkSession.Builder) -> SparkSession:
    """A session in the JVM that spark-submit started, with its master and its settings."""
    SparkContext._ensure_initialized()  # attaches to spark-submit's JVM, so that its settings show
    given = SparkConf()
    is_local_mode = given.get("spark.master", "local").startswith("local")
    if is_local_mode:
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if not given.contains("spark.driver.host"):
        builder = builder.config(map=dict(_loopback(given.get("spark.master", ""))))
    # On a cluster, Spark's warnings are the only word of lost executors and of a full queue.
    level = given.get("spark.log.level", "FATAL" if is_local_mode else "WARN")
    _set_log_level(SparkContext._jvm, level)
    return builder.config("spark.log.level", level).getOrCreate()


def _launch(master: str | None, log: Path, preload: str) -> SparkSession:
    """A new session. Unless spark-submit has started a JVM, one is started that writes to the log."""
    builder = SparkSession.builder.appName("dsfusion").config(map=dict(_DEFAULTS))
    if under_spark_submit():
        return _attach(builder)
    _check_java()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if master is None and not re.search(r"--master\b", os.environ.get("PYSPARK_SUBMIT_ARGS", "")):
        master = "local[*]"
    if master is not None:
        builder = builder.master(master).config(map=dict(_loopback(master)))
        if _loopback(master):
            os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")  # the host's name need not resolve
        if master.startswith("local"):
            builder = builder.config(map=dict(_local_settings(preload)))
        else:
            # Python's arrays lie outside the heap. A memoryOverhead that the site sets wins over this.
            builder = builder.config("spark.executor.minMemoryOverhead", "1g")
    try:
        with _stderr_to(log):
            return builder.getOrCreate()
    except Exception as error:
        if "Could not parse Master URL" in str(error) or "Master must" in log.read_text(errors="replace"):
            raise InputError(
                f"--master {master!r} is not a Spark master. Use local[N], spark://HOST:PORT, yarn or k8s://URL."
            ) from None
        raise


def _is_connect(spark: SparkSession) -> bool:
    return not hasattr(spark, "_jsc") or type(spark).__module__.startswith("pyspark.sql.connect")


def refuse_connect(remote: bool) -> None:
    """Raise if the session is, or would be, one of Spark Connect."""
    if remote:
        raise InputError("Spark Connect has no RDDs, which dsfusion needs: use a classic Spark session.")


@contextmanager
def spark_session(master: str | None, log: Path, preload: str = "") -> Iterator[SparkSession]:
    """The active session if there is one, and otherwise a new one that is stopped at the end.

    In local mode, the workers start with the package ``preload`` imported.
    """
    refuse_connect("SPARK_REMOTE" in os.environ or (master or "").startswith("sc://"))
    active = SparkSession.getActiveSession()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PySpark does not yet fully support pandas")
        interrupt = signal.getsignal(signal.SIGINT)
        spark = active or _launch(master, log, preload)
        if active is None:
            # PySpark's own handler calls the JVM, over the very connection that the signal interrupted.
            signal.signal(signal.SIGINT, interrupt)
            logging.getLogger().addHandler(logging.FileHandler(log, delay=True))  # Py4J logs to the root
        try:
            refuse_connect(_is_connect(spark))
            with bounded_wait_for_executors(spark.sparkContext):
                check_executors(spark)
            yield spark
        finally:
            if active is None:
                spark.stop()


def check_executors(spark: SparkSession) -> None:
    """Fail now, with the fix, if the executors' Python cannot run dsfusion."""
    refuse_connect(_is_connect(spark))

    def version(_: object) -> str:  # sent by value, so it runs where the package is missing
        try:
            import pyarrow  # noqa: F401

            import dsfusion_core.matching
            import dsfusion_jobs  # noqa: F401
        except ImportError as error:
            return f"cannot import {error.name}"
        return f"has dsfusion {dsfusion_core.__version__}"

    context = spark.sparkContext
    tasks = min(context.defaultParallelism, _MOST_CHECK_TASKS)
    try:
        faults = set(context.parallelize(range(tasks), tasks).map(version).collect())
    except Exception as error:
        faults = {cause for sign, cause in _WORKER_FAULTS.items() if sign in str(error)}
        if not faults:
            raise
    faults.discard(f"has dsfusion {__version__}")
    if faults:
        raise InputError(
            f"The executors' Python ({context.pythonExec}) {min(faults)}. Set PYSPARK_PYTHON to a Python "
            f"{sys.version_info.major}.{sys.version_info.minor} that has dsfusion {__version__} on every node, "
            "or ship one with --archives (scripts/package builds it)."
        )


def check_shared_folder(context: SparkContext, folder: str, out: str) -> None:
    """In cluster mode, refuse a local result that executors cannot see: it would go with the driver's container."""
    if not is_local(folder) or not driver_is_on_cluster(context):
        return
    tasks = min(context.defaultParallelism, _MOST_CHECK_TASKS)
    if not all(context.parallelize([folder] * tasks, tasks).map(os.path.isdir).collect()):
        raise InputError(
            f"{out} is on the driver's own disk, and would be lost with its container. "
            "Choose a folder on hdfs:// or s3a://, or one that is mounted on every node."
        )


@contextmanager
def input_errors() -> Iterator[None]:
    """Raise an InputError or a StorageError from an executor as itself, without Spark's trace around it."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        if fault := raised_on_executor(error):
            raise fault from None
        found = re.search(
            r"^\s*dsfusion_core\.foundation\.errors\.InputError: (.*)$", str(error), re.MULTILINE
        )
        if found:
            raise InputError(found[1]) from None
        raise
