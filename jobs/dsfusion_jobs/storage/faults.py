"""Faults of a file system, kept apart from faults in the files that it holds."""

import errno
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from dsfusion_core import InputError

T = TypeVar("T")

# All chosen by hand. Hadoop's clients retry too, so a try that took long is not repeated.
_PAUSES_S = (1, 4)
_RETRY_WITHIN_S = 60
_LONGEST_CAUSE = 300

# The path itself is wrong, which is the input's fault.
_WRONG_PATH_ERRNOS = (errno.ENOENT, errno.ENOTDIR, errno.EISDIR, errno.ENAMETOOLONG, errno.ELOOP)
_OUTAGE_ERRNOS = (errno.EIO, errno.ESTALE, errno.ETIMEDOUT, errno.ECONNRESET, errno.EHOSTDOWN)
_MISSING_CLASSES = "FileNotFound"
# Parts of the names of Java's exceptions, with what they mean and what to do. Waiting cures none of these.
_REFUSALS = (
    ("UnknownStore|NoSuchBucket", "the bucket does not exist", "Create it, or correct the path."),
    ("QuotaExceeded|StorageCapacityExceeded", "the quota is full", "Free some space, or raise the quota."),
    ("NoAuthWithAWS|NoAwsCredentials", "there are no credentials", "Set them in Hadoop's settings."),
    ("AccessControl|AccessDenied", "permission is denied", "Ask for access, or choose another path."),
    ("UnsupportedFileSystem|ClassNotFound", "Hadoop has no connector for it", "Add its jars to Spark."),
    ("UnknownHost", "the host is unknown", "Correct the path, or Hadoop's settings."),
    (
        "IllegalArgument|InvalidPath|URISyntax|NotDirectory|FileAlreadyExists|NotInMountpoint|AWSBadRequest",
        "the file system refuses this path",
        "Correct it.",
    ),
)
_SERVER_DOWN_CLASSES = "Connect|NoRouteToHost|Timeout|BlockMissing|SafeMode|Standby"


class StorageError(Exception):
    """A file system refused or failed. That says nothing of the input, so no record is skipped for it.

    It is neither an InputError nor an OSError, which readers take for signs of a damaged file.
    """


class StorageOutageError(StorageError):
    """A fault that may pass, such as a server that is down. The same run may succeed later."""


def access_error(action: str, path: str, cause: object) -> StorageError:
    """The error for a refusal of no known kind. ``action`` is a verb, such as "read"."""
    return StorageError(f"Cannot {action} {path}: {cause}. Check the path, its permissions and its space.")


def wrong_path(action: str, path: str, code: int = errno.ENOENT) -> InputError:
    """The error for a path that names no file. ``code`` is the system's number for the reason."""
    return InputError(f"Cannot {action} {path}: {os.strerror(code)}. Check the path.")


def outage(action: str, path: str, cause: object) -> StorageOutageError:
    """The error for a fault that may pass."""
    return StorageOutageError(f"Cannot {action} {path}: {cause}. Check the storage, and run again.")


def java_fault(action: str, path: str, chain: list[str]) -> StorageError | InputError:
    """The error for a Java exception. ``chain`` holds it and then its causes, each as "class: message"."""
    classes = " ".join(link.partition(":")[0] for link in chain)
    detail = chain[0].splitlines()[0].split(": ", 1)[-1][:_LONGEST_CAUSE].rstrip(". ")
    if "(is not a directory)" in chain[0]:  # HDFS reports a path below a file as a lack of permission
        return wrong_path(action, path, errno.ENOTDIR)
    for signs, meaning, cure in _REFUSALS:
        if re.search(signs, classes):
            return StorageError(f"Cannot {action} {path}: {meaning} ({detail}). {cure}")
    if "(Permission denied)" in chain[0]:  # Java reports a local file that it may not open as not found
        return access_error(action, path, detail)
    if action in ("read", "list") and re.search(_MISSING_CLASSES, classes):
        return wrong_path(action, path)
    if re.search(_SERVER_DOWN_CLASSES, classes):
        return outage(action, path, f"the server is down or does not answer ({detail})")
    return outage(action, path, f"the file system failed ({detail})")


def os_fault(action: str, path: str, error: OSError) -> StorageError | InputError:
    """The error for one of the system's, which names the path and says whose fault it is."""
    if error.errno in _WRONG_PATH_ERRNOS:
        return wrong_path(action, path, error.errno)
    make_error = outage if error.errno in _OUTAGE_ERRNOS else access_error
    return make_error(action, path, error.strerror or error)


@contextmanager
def os_faults(action: str, path: str) -> Iterator[None]:
    """Raise an OSError as its ``os_fault``."""
    try:
        yield
    except OSError as error:
        raise os_fault(action, path, error) from None


def retried(attempt: Callable[[], T]) -> T:
    """Call it, and call it again after an outage: three times at most. It must be safe to repeat."""
    deadline = time.monotonic() + _RETRY_WITHIN_S
    for pause_s in _PAUSES_S:
        try:
            return attempt()
        except StorageOutageError:
            if time.monotonic() > deadline:
                raise
        time.sleep(pause_s)
    return attempt()


def raised_on_executor(error: Exception) -> StorageError | None:
    """The StorageError inside Spark's report of a failed task, if there is one."""
    for kind in (StorageOutageError, StorageError):
        pattern = rf"^\s*{re.escape(__name__)}\.{kind.__name__}: (.*)$"
        if found := re.search(pattern, str(error), re.MULTILINE):
            return kind(found[1])
    return None
