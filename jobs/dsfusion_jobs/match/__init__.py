"""Match candidates against sources of templates, and say how far to trust each match.

``job.py`` is the command, ``transform.py`` the function on DataFrames, and ``map_and_tree_reduce.py`` the
heart of both.
"""

from dsfusion_jobs.match.transform import match_templates

__all__ = ["match_templates"]
