"""Spark jobs of dsfusion. Each job is a module; the public names are those in its ``__all__``."""
