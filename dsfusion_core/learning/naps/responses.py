"""The augmented responses of NAPS, its two uncertainties, and their fusion.

A response is a partition of the classes into sides, kept as an array that gives each class's side. Its masses
have the shape (rows, sides + 1), with the whole frame last.
"""

import numpy as np

from dsfusion_core.belief import Mass, combine

RESPONSE_CHOICES = ("all", "one-against-rest", "two-against-two")

_TINY = 1e-300  # keeps logarithms and quotients finite
_MOST_LISTED_CLASSES = 4  # beyond this, the power set is never listed


def augmented_responses(n_classes: int) -> list[np.ndarray]:
    """Table 7.2: every class apart; each against the rest; and for four classes, two against two."""
    classes = np.arange(n_classes)
    responses = [classes]
    if n_classes > 2:
        responses += [np.where(classes == alone, 0, 1) for alone in range(n_classes)]
    if n_classes == 4:
        responses += [np.where(np.isin(classes, (0, partner)), 0, 1) for partner in (1, 2, 3)]
    return responses


def is_chosen(response: np.ndarray, choice: str) -> bool:
    """Whether a response is among ``all``, among ``one-against-rest``, or among ``two-against-two``."""
    if choice == "all":
        return True
    size_of_first_side = 1 if choice == "one-against-rest" else 2
    return count_sides(response) == 2 and (response == 0).sum() == size_of_first_side


def count_sides(response: np.ndarray) -> int:
    """How many sides a response has."""
    return int(response.max()) + 1


def vacuous_masses(response: np.ndarray, n_rows: int) -> np.ndarray:
    """Masses that put everything on the frame."""
    masses = np.zeros((n_rows, count_sides(response) + 1))
    masses[:, -1] = 1
    return masses


def imbalance(shares: np.ndarray) -> np.ndarray:
    """The distance of (..., sides) shares from even ones, from 0 to 1.

    Equation 7.5 is 1 less the imbalance of the votes. Equation 7.6 is the imbalance of the training rows.
    """
    n_sides = shares.shape[-1]
    return np.sqrt(np.square(shares - 1 / n_sides).sum(axis=-1) * n_sides / (n_sides - 1)).clip(0, 1)


def log_plausibilities(masses: list[np.ndarray], responses: list[np.ndarray]) -> np.ndarray:
    """(rows, classes), up to a constant for each row. Dempster's rule multiplies them, whatever the focal sets."""
    terms = []
    for mass, response in zip(masses, responses, strict=True):
        plausibility = mass[:, response] + mass[:, -1:]
        terms.append(np.log(plausibility + _TINY))
    return np.sum(terms, axis=0)


def frame_mass(masses: list[np.ndarray], responses: list[np.ndarray]) -> np.ndarray:
    """(rows,): what Dempster's rule leaves on the frame."""
    n_classes = len(responses[0])
    if n_classes > _MOST_LISTED_CLASSES:
        return _frame_mass_in_closed_form(masses)

    frame = [str(number) for number in range(n_classes)]
    sources = []
    for mass, response in zip(masses, responses, strict=True):
        by_focal = {}
        for side in range(count_sides(response)):
            by_focal["|".join(np.compress(response == side, frame))] = mass[:, side]
        by_focal["*"] = mass[:, -1]
        sources.append(Mass(by_focal, frame))
    return np.nan_to_num(combine(sources)["*"], nan=1.0)


def _frame_mass_in_closed_form(masses: list[np.ndarray]) -> np.ndarray:
    """For the response with every class apart, followed by those of one class against the rest."""
    on_class = masses[0][:, :-1]
    on_frame = masses[0][:, -1]
    # Each is (rows, classes): a class's own response claims it, denies it, or leaves its mass on the frame.
    claim, deny, unsure = np.array(masses[1:]).T

    # Every mass from here on is divided by the chance that no response claims its class.
    no_claim = deny + unsure + _TINY
    # Those responses agree if exactly one claims its class, or if none does and not all deny theirs.
    one_claims = (claim / no_claim).sum(axis=1)
    not_all_deny = -np.expm1(np.log(deny / no_claim + _TINY).sum(axis=1))
    # A class that the first response names survives if it is not denied, and no other is claimed.
    named_survives = (on_class * (claim + unsure) / no_claim).sum(axis=1)
    without_conflict = named_survives + on_frame * (one_claims + not_all_deny)

    all_unsure = on_frame * (unsure / no_claim).prod(axis=1)
    return (all_unsure / (without_conflict + _TINY)).clip(0, 1)
