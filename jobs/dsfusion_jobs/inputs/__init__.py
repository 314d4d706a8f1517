"""A run's inputs: the readers of ``formats``, put to work on Spark."""
