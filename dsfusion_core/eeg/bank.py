"""Banks of flattened Gaussian filters (Napoli 2018, section 6.2.2), and their design."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from dsfusion_core.foundation.errors import InputError, check_between

# Where each filter may hand over to the next: the usual limits of the bands, with alpha and beta subdivided.
EDGES_HZ = (
    (0.5, 1), (3, 4.2), (7, 8), (9.5, 11), (12, 13.2), (14.5, 16), (17.5, 19),
    (20, 22), (23, 25.5), (26.5, 29), (30, 32), (33, 36), (37, 40),
)  # fmt: skip


@dataclass(frozen=True)
class FilterBank:
    """Filter i passes exp(-a_i d^2 - b_i d^4) at a distance d in Hz from its centre."""

    centres_hz: tuple[float, ...]
    a: tuple[float, ...]
    b: tuple[float, ...]

    def gains(self, frequencies_hz: ArrayLike) -> np.ndarray:
        """(filters, frequencies), from frequencies that are shared or have a row for each filter."""
        centres, a, b = (np.array(values)[:, None] for values in (self.centres_hz, self.a, self.b))
        squares = np.square(np.asarray(frequencies_hz) - centres)
        return np.exp(-np.minimum(squares * (a + b * squares), 700))

    def reach_hz(self, gain: float = 1 / np.e) -> np.ndarray:
        """How far from its centre each filter falls to this gain. The default gives the cut-offs."""
        a, b, depth = np.array(self.a), np.array(self.b), -np.log(gain)
        return np.sqrt(2 * depth / (a + np.sqrt(a * a + 4 * b * depth)))

    @property
    def plateau(self) -> float:
        """The deviation of the summed gains, between the first and the last centre."""
        return float(self.gains(np.linspace(self.centres_hz[0], self.centres_hz[-1], 2000)).sum(axis=0).std())


NAPOLI_BANK = FilterBank(
    (2.349, 5.605, 8.759, 11.400, 13.859, 16.608, 19.627, 22.792, 26.094, 29.432, 32.820, 36.307),
    (0.072, 0.001, 0.101, 0.219, 0.170, 0.007, 0.001, 0.001, 0.001, 0.001, 0.003, 0.001),
    (0.095, 0.077, 0.119, 0.161, 0.180, 0.135, 0.127, 0.095, 0.090, 0.088, 0.078, 0.070),
)
"""Table 6.2."""


def design_bank(edges_hz: Sequence[tuple[float, float]] = EDGES_HZ, leak: float = 0.0005) -> FilterBank:
    """The flattest bank whose filter i has its cut-offs within ``edges_hz[i]`` and ``edges_hz[i + 1]``.

    No filter passes more than ``leak`` at its neighbours' centres. The paper fits three filters at a time,
    for the shortest path along their sum. Written by its cut-offs, the whole bank can be fitted at once, and
    for the plateau value itself.
    """
    edges = np.array(edges_hz, float)
    check_between("leak", leak, 1e-12, 0.3)
    if edges.ndim != 2 or edges.shape[1] != 2 or len(edges) < 3 or (np.diff(edges.ravel()) < 0).any():
        raise InputError(
            "edges_hz must be three or more (lowest, highest) pairs, in rising order without overlap."
        )

    def bank(values: np.ndarray) -> FilterBank:
        lower, upper, roundness = values.reshape(3, -1)
        half = np.maximum(upper - lower, 1e-6) / 2
        return FilterBank(
            *(tuple(part.tolist()) for part in (lower + half, roundness / half**2, (1 - roundness) / half**4))
        )

    def room(values: np.ndarray) -> np.ndarray:
        found = bank(values)
        gaps, reach = np.diff(found.centres_hz), found.reach_hz(leak * 0.999)
        return np.concatenate([gaps - reach[:-1], gaps - reach[1:]])

    count = len(edges) - 1
    start = np.concatenate([edges[:-1].mean(axis=1), edges[1:].mean(axis=1), np.full(count, 0.1)])
    best = minimize(
        lambda values: 1e3 * bank(values).plateau ** 2,
        start,
        method="SLSQP",
        bounds=[*edges[:-1], *edges[1:], *[(0, 1)] * count],
        constraints={"type": "ineq", "fun": room},
        options={"maxiter": 300, "ftol": 1e-7},
    )
    if room(best.x).min() < -1e-4:
        raise InputError("No bank fits these edges with so little leak. Widen edges_hz, or raise leak.")
    return bank(best.x)
