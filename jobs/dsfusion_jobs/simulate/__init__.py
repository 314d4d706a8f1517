"""Monte Carlo studies of how noise distorts the entropy of heart rate."""

from dsfusion_jobs.simulate.grid import simulate_noise

__all__ = ["simulate_noise"]
