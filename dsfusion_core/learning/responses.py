"""The augmented responses of NAPS, its two uncertainties, and their fusion.

A response is a partition of the classes: an array that gives each class's side.
"""

import numpy as np

from dsfusion_core.belief import Mass, combine


def responses(classes: int) -> list[np.ndarray]:
    """Table 7.2: every class apart; each against the rest; and for four classes, two against two."""
    found = [np.arange(classes)]
    if classes > 2:
        found += [(np.arange(classes) != one).astype(int) for one in range(classes)]
    if classes == 4:
        found += [1 - np.isin(np.arange(4), (0, other)) for other in (1, 2, 3)]
    return found


def lopsidedness(shares: np.ndarray) -> np.ndarray:
    """The distance from even shares, from 0 to 1. Equation 7.5 is 1 less this of the votes, and 7.6 this of the rows."""
    sides = shares.shape[-1]
    return np.sqrt(np.square(shares - 1 / sides).sum(axis=-1) * sides / (sides - 1)).clip(0, 1)


def log_plausibilities(masses: list[np.ndarray], partitions: list[np.ndarray]) -> np.ndarray:
    """(rows, classes), up to a constant for each row. Dempster's rule multiplies them, whatever the focal sets.

    masses: for each response, (rows, sides + 1) with the frame last
    """
    return np.sum(
        [np.log(own[:, sides] + own[:, -1:] + 1e-300) for own, sides in zip(masses, partitions, strict=True)],
        axis=0,
    )


def frame_mass(masses: list[np.ndarray], partitions: list[np.ndarray]) -> np.ndarray:
    """What Dempster's rule leaves on the frame.

    Past four classes there is a closed form, so the power set is never listed. The responses of one against the
    rest agree if exactly one claims its class, or if none does and not all deny theirs.
    """
    classes = len(partitions[0])
    if classes <= 4:
        frame = [str(k) for k in range(classes)]
        sources = [
            Mass(
                {"|".join(np.compress(sides == s, frame)): own[:, s] for s in range(sides.max() + 1)}
                | {"*": own[:, -1]},
                frame,
            )
            for own, sides in zip(masses, partitions, strict=True)
        ]
        return np.nan_to_num(combine(sources)["*"], nan=1.0)
    apart, (claim, deny, unsure) = masses[0], np.array(masses[1:]).T
    silent = deny + unsure + 1e-300  # all that follows is divided by the product of these
    agreeing = (claim / silent).sum(axis=1) - np.expm1(np.log(deny / silent + 1e-300).sum(axis=1))
    surviving = (apart[:, :-1] * (claim + unsure) / silent).sum(axis=1) + apart[:, -1] * agreeing
    return (apart[:, -1] * (unsure / silent).prod(axis=1) / (surviving + 1e-300)).clip(0, 1)
