"""Match candidates against sources of templates, and say how far to trust each match."""

from dsfusion_jobs.match.transform import match_templates

__all__ = ["match_templates"]
