"""Commands against the Hadoop lab, each in a process of its own."""

import sys
import uuid

from support.processes import call


def fs(lab, *arguments):
    """What Hadoop's file shell prints. It must succeed."""
    done = call(lab.folder, *lab.shell_command(arguments), **lab.environment())
    assert done.returncode == 0, done.stderr
    return done.stdout


def local_job(lab, *arguments):
    """A job in local mode that reaches the lab's HDFS and S3. Spell local paths with file://."""
    return call(lab.folder, sys.executable, "-m", "dsfusion_jobs", *arguments, **lab.environment())


def yarn_job(lab, *arguments, options=()):
    """A job on YARN in cluster mode."""
    return call(lab.folder, *lab.submit_command(arguments, options), **lab.environment())


def upload(lab, folder, root):
    """Copy a local folder to a new place under the root, and give that place."""
    place = f"{root}/{uuid.uuid4().hex}"
    fs(lab, "-put", folder.as_uri(), place)
    return place


def download(lab, place, folder):
    fs(lab, "-get", place, folder.as_uri())
    return folder
