"""The spelling of paths.

A *qualified* path is absolute with no scheme on the local file system, and a URI on any other.
"""

import posixpath
import re

# The start of a URI, through its authority: s3a://bucket, or hdfs: in hdfs:/data.
_URI_ROOT = re.compile(r"[a-zA-Z][\w+.-]+://[^/]*|(?:file|viewfs|hdfs):(?=/)")
# An input that starts with this is a table of Spark's catalog, and no path.
CATALOG_PREFIX = "table:"
GLOB_CHARACTER = re.compile(r"[*?\[]")
_JUNK_NAMES = ("thumbs.db", "desktop.ini", "__macosx", "_success", "_temporary")
# `hdfs dfs -put` gives a file this ending until it is whole.
_UPLOAD_ENDING = "._COPYING_"


def is_local(path: str) -> bool:
    """Whether the path has no scheme, so that Python's own ``open`` can read it."""
    return not _URI_ROOT.match(path)


def beside(path: str, relative: str) -> str:
    """Resolve a path that is written inside the file at ``path``, as in a manifest."""
    if not is_local(relative):
        return relative
    uri_root = _URI_ROOT.match(path)
    root = uri_root[0] if uri_root else ""
    folder = posixpath.dirname(path.removeprefix(root))
    return root + posixpath.normpath(posixpath.join(folder, relative.replace("\\", "/")))


def is_junk(name: str) -> bool:
    """Whether a file or folder is one that a desktop or a file system leaves behind, or is still writing."""
    return name.startswith(".") or name.lower() in _JUNK_NAMES or name.endswith(_UPLOAD_ENDING)
