"""scikit-learn estimators that fuse classifiers, and that fit a new person."""

from dsfusion_core.learning.committee import Committee
from dsfusion_core.learning.deep import DeepFeatures
from dsfusion_core.learning.late import LateFusion
from dsfusion_core.learning.naps import NAPS

__all__ = ["NAPS", "Committee", "DeepFeatures", "LateFusion"]
