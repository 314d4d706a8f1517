"""Demos: each makes the input of a job, and gives the settings to run it with."""
