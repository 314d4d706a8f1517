"""Noise at an exact ratio, and simulated recordings."""

from dsfusion_core.simulation.noise import add_noise, coloured_noise
from dsfusion_core.simulation.recordings import simulated_ecg

__all__ = ["add_noise", "coloured_noise", "simulated_ecg"]
