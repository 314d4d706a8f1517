"""Sets of features over windows of a signal."""

from dsfusion_core.features.sets import SETS, extract
from dsfusion_core.features.variability import heart_rate_variability
from dsfusion_core.features.windows import FeatureSet, Windows

__all__ = ["SETS", "FeatureSet", "Windows", "extract", "heart_rate_variability"]
