"""Readers for the files that users bring.

A reader takes a file and its options, and gives values and remarks (things that the user should be told).
It knows neither Spark nor the run. ``dsfusion_jobs.inputs`` puts the readers to work on a cluster.
"""
