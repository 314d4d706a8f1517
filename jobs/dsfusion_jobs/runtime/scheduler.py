"""What a run needs to know of the cluster manager that started it, and to tell it."""

import os
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast

from py4j.java_gateway import JVMView
from py4j.protocol import Py4JError
from pyspark import SparkContext

from dsfusion_core import InputError

_WAIT_SETTING = "spark.dsfusion.executorWaitSeconds"
_DEFAULT_WAIT_S = 600  # chosen by hand
# Scala's name for the getter of the running application master.
_MASTER_GETTER = "org$apache$spark$deploy$yarn$ApplicationMaster$$master"


class NoExecutorsError(Exception):
    """The cluster ran no task in the time allowed. The same run may succeed later."""


def under_spark_submit() -> bool:
    """Whether spark-submit started this process, and so chose the master and keeps the log."""
    return "PYSPARK_GATEWAY_PORT" in os.environ


def application(context: SparkContext) -> dict[str, str | None]:
    """The keys of run.json that name the application, and the attempt where YARN counts them."""
    attempt = context._jsc.sc().applicationAttemptId()
    return {
        "application_id": context.applicationId,
        "application_attempt": attempt.get() if attempt.isDefined() else None,
    }


def is_earlier_attempt(context: SparkContext, record: dict[str, Any]) -> bool:
    """Whether a run's record is from another attempt of this application, which published it and then failed."""
    own = application(context)
    is_same_application = record.get("application_id") == own["application_id"]
    return is_same_application and record.get("application_attempt") != own["application_attempt"]


def driver_is_on_cluster(context: SparkContext) -> bool:
    """Whether this is cluster mode, where the driver's own disk goes with its container."""
    settings = context.getConf()
    in_pod = settings.get("spark.kubernetes.submitInDriver") == "true"
    return in_pod or settings.get("spark.submit.deployMode") == "cluster"


@contextmanager
def bounded_wait_for_executors(context: SparkContext) -> Iterator[None]:
    """Give up on the block's Spark job, which must be a brief one, if the cluster finds no room for it."""
    given = str(context.getConf().get(_WAIT_SETTING, str(_DEFAULT_WAIT_S)))
    if not given.isdecimal() or int(given) == 0:
        raise InputError(f"{_WAIT_SETTING} must be a whole number of seconds, above 0; got {given!r}.")
    tag = uuid.uuid4().hex
    gave_up = threading.Event()

    def give_up() -> None:
        gave_up.set()
        context.cancelJobsWithTag(tag)

    timer = threading.Timer(int(given), give_up)
    timer.daemon = True
    context.addJobTag(tag)
    timer.start()
    try:
        yield
    except Exception:
        if not gave_up.is_set():
            raise
        raise NoExecutorsError(
            f"No executor ran a task within {given} s: the queue has no room, or no node has the memory and "
            f"cores that one needs. Ask for less, choose another queue, or raise {_WAIT_SETTING}."
        ) from None
    finally:
        timer.cancel()
    context.removeJobTag(tag)


def tell_yarn(status: int, message: str) -> None:
    """In YARN's cluster mode, make the message the application's diagnostics, which spark-submit prints.

    Call it last, since the application master then shuts down. Spark has no public way to do this, and would
    report only the exit status. Anywhere else, or if Spark's classes have changed, nothing happens.
    """
    if "CONTAINER_ID" not in os.environ or not under_spark_submit():  # YARN sets that variable
        return
    with suppress(Py4JError, OSError):
        SparkContext._ensure_initialized()  # a wrong setting ends a run before it has attached to the JVM
        jvm = cast(JVMView, SparkContext._jvm)
        companion = jvm.java.lang.Class.forName("org.apache.spark.deploy.yarn.ApplicationMaster$")
        master = getattr(companion.getField("MODULE$").get(None), _MASTER_GETTER)()
        if master is not None:
            failed = jvm.org.apache.hadoop.yarn.api.records.FinalApplicationStatus.FAILED
            master.finish(failed, status, message)
