"""Monte Carlo studies of how noise distorts the entropy of heart rate (Napoli 2018, chapter 5).

``windows`` cuts the recordings, and ``study`` shares out their trials. Simulation A is in ``shifts``, B in
``entropy_error``, ``anova`` and ``densities``, and C in ``cohorts``; each file also makes its own tables.
"""

from dsfusion_jobs.simulate.transform import simulate_noise

__all__ = ["simulate_noise"]
