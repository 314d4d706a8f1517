"""scikit-learn estimators that fuse classifiers, that fit a new person, and that match templates.

Each method has a folder, with its class in ``estimator.py``. ``shared/contract.py`` says how Spark fits them.
"""

from dsfusion_core.learning.committee.estimator import Committee
from dsfusion_core.learning.deep.estimator import DeepFeatures
from dsfusion_core.learning.late_fusion.estimator import LateFusion
from dsfusion_core.learning.naps.estimator import NAPS
from dsfusion_core.learning.templates.estimator import TemplateClassifier

__all__ = ["NAPS", "Committee", "DeepFeatures", "LateFusion", "TemplateClassifier"]
