"""Banks of flattened Gaussian filters (Napoli 2018, section 6.2.2), and their design."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize

from dsfusion_core.foundation.errors import InputError, check_between

# Where each filter may hand over to the next: the usual limits of the bands, with alpha and beta subdivided.
EDGES_HZ = (
    (0.5, 1), (3, 4.2), (7, 8), (9.5, 11), (12, 13.2), (14.5, 16), (17.5, 19),
    (20, 22), (23, 25.5), (26.5, 29), (30, 32), (33, 36), (37, 40),
)  # fmt: skip

_MOST_EXPONENT = 700  # exp(-700) is near the smallest normal float
_PLATEAU_POINTS = 2000

_FORMAT = "dsfusion-bank"
_FORMAT_VERSION = 1
_MOST_FILTERS = 64  # beyond this, the code of the filters' rank order would lose its first digits

# The optimiser's settings, chosen by hand.
_START_ROUNDNESS = 0.1
_OBJECTIVE_SCALE = 1e3
_LEAK_MARGIN = 0.999  # aim under the bound, since constraints are met only to a tolerance
_CLEARANCE_TOLERANCE_HZ = 1e-4


@dataclass(frozen=True)
class FilterBank:
    """Filters of which number i passes exp(-a_i d^2 - b_i d^4) at a distance of d Hz from its centre.

    ``NAPOLI_BANK`` is the published bank, and ``design_bank`` fits one to other bands.

    Parameters
    ----------
    centres_hz : tuple of float
        The filters' centres, in rising order.
    a : tuple of float
        Each filter's coefficient of d^2, in Hz^-2.
    b : tuple of float
        Each filter's coefficient of d^4, in Hz^-4, which flattens its top.

    References
    ----------
    N. J. Napoli (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models. PhD
    dissertation, University of Virginia. Section 6.2.2.

    Examples
    --------
    >>> from dsfusion_core.eeg import FilterBank
    >>> bank = FilterBank(centres_hz=(6.0, 10.0), a=(0.25, 0.25), b=(0.0, 0.0))
    >>> bank.gains([6, 8]).round(2).tolist()
    [[1.0, 0.37], [0.02, 0.37]]
    >>> bank.reach_hz().tolist()
    [2.0, 2.0]
    """

    centres_hz: tuple[float, ...]
    a: tuple[float, ...]
    b: tuple[float, ...]

    def gains(self, frequencies_hz: ArrayLike) -> np.ndarray:
        """Give each filter's gain at some frequencies.

        Parameters
        ----------
        frequencies_hz : array-like of shape (n_frequencies,) or (n_filters, n_frequencies)
            Frequencies that the filters share, or a row for each filter.

        Returns
        -------
        ndarray of shape (n_filters, n_frequencies)
            The gains, from 0 to 1.
        """
        centres = np.array(self.centres_hz)[:, None]
        a = np.array(self.a)[:, None]
        b = np.array(self.b)[:, None]
        squares = np.square(np.asarray(frequencies_hz) - centres)
        return np.exp(-np.minimum(squares * (a + b * squares), _MOST_EXPONENT))

    def reach_hz(self, gain: float = 1 / np.e) -> np.ndarray:
        """Say how far from its centre each filter falls to a gain.

        Parameters
        ----------
        gain : float
            Between 0 and 1. The default, 1/e, gives the cut-offs.

        Returns
        -------
        ndarray of shape (n_filters,)
            The distances in Hz.
        """
        a = np.array(self.a)
        b = np.array(self.b)
        exponent = -np.log(gain)
        # The root of a d^2 + b d^4 = exponent, in the form that also holds for b = 0.
        return np.sqrt(2 * exponent / (a + np.sqrt(a * a + 4 * b * exponent)))

    @property
    def plateau(self) -> float:
        """The standard deviation of the summed gains between the first and the last centre. Flat is 0."""
        frequencies_hz = np.linspace(self.centres_hz[0], self.centres_hz[-1], _PLATEAU_POINTS)
        return float(self.gains(frequencies_hz).sum(axis=0).std())

    def to_json(self) -> str:
        """Write the bank as text, which ``from_json`` and ``dsfusion features --bank`` read.

        Returns
        -------
        str
            JSON with ``format``, ``format_version``, and the lists ``centres_hz``, ``a`` and ``b``.
        """
        lists = {name: list(map(float, getattr(self, name))) for name in ("centres_hz", "a", "b")}
        return json.dumps({"format": _FORMAT, "format_version": _FORMAT_VERSION, **lists}, indent=2) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read a bank that ``to_json`` wrote.

        Parameters
        ----------
        text : str or bytes
            The content of the file.

        Returns
        -------
        FilterBank
            Equal to the bank that was written.

        Raises
        ------
        InputError
            If the text is not a bank, is of a later format, or holds filters that are not valid.
        """
        try:
            stored = json.loads(text)
        except ValueError:
            stored = None
        if not isinstance(stored, dict) or stored.get("format") != _FORMAT:
            raise InputError("It is not a dsfusion filter bank. Write one with FilterBank.to_json.")
        version = stored.get("format_version")
        if not isinstance(version, int) or version > _FORMAT_VERSION:
            raise InputError(
                f"The bank has format version {version}, and this dsfusion knows up to {_FORMAT_VERSION}. "
                "Upgrade dsfusion."
            )
        centres_hz, a, b = _checked_filters(stored).tolist()
        return cls(tuple(centres_hz), tuple(a), tuple(b))


def _checked_filters(stored: dict) -> np.ndarray:
    """The centres, a and b of a stored bank, of shape (3, n_filters)."""
    try:
        filters = np.array([stored["centres_hz"], stored["a"], stored["b"]], float)
    except (KeyError, TypeError, ValueError):
        filters = np.empty(0)
    if filters.ndim != 2 or not 2 <= filters.shape[1] <= _MOST_FILTERS or not np.isfinite(filters).all():
        raise InputError(
            f"A bank's centres_hz, a and b must be lists of one length, from 2 to {_MOST_FILTERS}."
        )
    centres_hz, a, b = filters
    if (filters < 0).any() or (np.diff(centres_hz) <= 0).any() or (a + b == 0).any():
        raise InputError("A bank's centres must rise, no number may be negative, and a + b must be over 0.")
    return filters


NAPOLI_BANK = FilterBank(
    centres_hz=(2.349, 5.605, 8.759, 11.400, 13.859, 16.608, 19.627, 22.792, 26.094, 29.432, 32.820, 36.307),
    a=(0.072, 0.001, 0.101, 0.219, 0.170, 0.007, 0.001, 0.001, 0.001, 0.001, 0.003, 0.001),
    b=(0.095, 0.077, 0.119, 0.161, 0.180, 0.135, 0.127, 0.095, 0.090, 0.088, 0.078, 0.070),
)
"""The twelve filters of Napoli 2018, Table 6.2."""


def _bank_from_cutoffs(parameters: np.ndarray) -> FilterBank:
    """From every filter's lower cut-off, then every upper one, then every roundness.

    Roundness runs from 0, for the term in d^4 alone, to 1, for a Gaussian.
    """
    lower_hz, upper_hz, roundness = parameters.reshape(3, -1)
    half_width_hz = np.maximum(upper_hz - lower_hz, 1e-6) / 2
    return FilterBank(
        centres_hz=tuple((lower_hz + half_width_hz).tolist()),
        a=tuple((roundness / half_width_hz**2).tolist()),
        b=tuple(((1 - roundness) / half_width_hz**4).tolist()),
    )


def design_bank(edges_hz: Sequence[tuple[float, float]] = EDGES_HZ, leak: float = 0.0005) -> FilterBank:
    """Fit the flattest bank whose cut-offs lie within given ranges.

    Parameters
    ----------
    edges_hz : sequence of (float, float), of length n_filters + 1
        The lowest and highest frequency of each edge, in rising order without overlap. Filter i has its
        cut-offs within ``edges_hz[i]`` and ``edges_hz[i + 1]``. The default gives twelve filters up to 40 Hz.
    leak : float
        The most that a filter may pass at its neighbours' centres, from 1e-12 to 0.3.

    Returns
    -------
    FilterBank
        The bank with the least ``plateau`` that the optimiser found.

    Raises
    ------
    InputError
        If an argument is out of range or order, or no bank fits the edges with so little leak.

    Notes
    -----
    The paper fits three filters at a time, for the shortest path along their sum. Written by its cut-offs, the
    whole bank can be fitted at once, and for the plateau value itself.

    References
    ----------
    N. J. Napoli (2018). Characterizing Uncertainty in Sensor Fusion to Improve Predictive Models. PhD
    dissertation, University of Virginia. Section 6.2.2.

    Examples
    --------
    >>> from dsfusion_core.eeg import design_bank
    >>> bank = design_bank([(0.5, 1), (3.5, 4.5), (7.5, 8.5), (12, 13)])
    >>> len(bank.centres_hz), bank.plateau < 0.05
    (3, True)
    """
    edges = np.array(edges_hz, float)
    check_between("leak", leak, 1e-12, 0.3)
    if edges.ndim != 2 or edges.shape[1] != 2 or len(edges) < 3 or (np.diff(edges.ravel()) < 0).any():
        raise InputError(
            "edges_hz must be three or more (lowest, highest) pairs, in rising order without overlap."
        )

    def clearances_hz(parameters: np.ndarray) -> np.ndarray:
        """How far short of each neighbour's centre each filter falls to the leak. None may be negative."""
        bank = _bank_from_cutoffs(parameters)
        gaps_hz = np.diff(bank.centres_hz)
        reach_hz = bank.reach_hz(leak * _LEAK_MARGIN)
        return np.concatenate([gaps_hz - reach_hz[:-1], gaps_hz - reach_hz[1:]])

    n_filters = len(edges) - 1
    middles_hz = edges.mean(axis=1)
    start = np.concatenate([middles_hz[:-1], middles_hz[1:], np.full(n_filters, _START_ROUNDNESS)])
    bounds = np.vstack([edges[:-1], edges[1:], np.tile([0, 1], (n_filters, 1))])
    best = minimize(
        lambda parameters: _OBJECTIVE_SCALE * _bank_from_cutoffs(parameters).plateau ** 2,
        start,
        method="SLSQP",
        bounds=bounds,
        constraints={"type": "ineq", "fun": clearances_hz},
        options={"maxiter": 300, "ftol": 1e-7},
    )
    if clearances_hz(best.x).min() < -_CLEARANCE_TOLERANCE_HZ:
        raise InputError("No bank fits these edges with so little leak. Widen edges_hz, or raise leak.")
    return _bank_from_cutoffs(best.x)
