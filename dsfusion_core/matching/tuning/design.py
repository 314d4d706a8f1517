"""What tuning has chosen, apart from the sources that it is then learned from."""

from collections.abc import Callable
from dataclasses import dataclass, field

from dsfusion_core.matching.damage import Damage
from dsfusion_core.matching.descriptions.base import FittedDescription, Learner
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.matcher import Route
from dsfusion_core.matching.prototypes import Prototypes, SignCheck
from dsfusion_core.matching.search.cells import Cells
from dsfusion_core.matching.trust.appearance import MeasureAppearance, no_appearance
from dsfusion_core.matching.views import View


@dataclass(frozen=True, eq=False)
class ChosenView:
    """A ``View`` whose description is still to be learned."""

    learner: Learner
    power: int | None
    weight: float = 1.0
    is_trait: bool = False
    usual_fit: float = 0.0
    cells: Cells | None = None


@dataclass(frozen=True, eq=False)
class Design:
    """The makings of a ``Route``. Each fold learns one from it, and so does the whole sample.

    Attributes
    ----------
    views : tuple of ChosenView
        The first is the main one.
    checks_sign : bool
        Whether candidates may be negatives that the main description does not turn back by itself.
    invariance : Invariance
        Which traits matter under this design.
    damage : dict
        The kinds of damage to calibrate on, by name.
    measure_appearance, takes_series
        As in ``Matcher``.
    most_copied_values : int
        Bounds the damaged copies, and so the time and memory of calibration.
    """

    views: tuple[ChosenView, ...]
    checks_sign: bool = False
    invariance: Invariance = field(default_factory=Invariance)
    damage: dict[str, Damage] = field(default_factory=dict)
    measure_appearance: MeasureAppearance = no_appearance
    takes_series: bool = False
    most_copied_values: int = 1 << 23

    @property
    def is_pruned(self) -> bool:
        """Whether any view is searched by an index."""
        return any(view.cells is not None for view in self.views)

    def route(self, fit: Callable[[Learner], FittedDescription]) -> Route:
        """An uncalibrated route, with descriptions as ``fit`` learns them."""
        fitted = [fit(chosen.learner) for chosen in self.views]
        views = []
        for chosen, (description, _) in zip(self.views, fitted, strict=True):
            views.append(
                View(
                    description, chosen.power, chosen.weight, chosen.is_trait, chosen.usual_fit, chosen.cells
                )
            )
        sign_check = None
        if self.checks_sign:
            sign_check = SignCheck(fitted[0].description, Prototypes.of(fitted[0].sources))
        return Route(tuple(views), sign_check)
