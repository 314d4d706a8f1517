"""The fixed names under which a library stores our classes and functions. Nothing else is ever loaded.

A class may move or be renamed. Its stored name and its fields may change only with a new format version.
"""

from collections.abc import Callable
from typing import Any

from dsfusion_core.matching.descriptions.colour import as_grey
from dsfusion_core.matching.descriptions.denoiser import Denoiser
from dsfusion_core.matching.descriptions.in_place import InPlace
from dsfusion_core.matching.descriptions.shape import Shape
from dsfusion_core.matching.descriptions.traits import Trait
from dsfusion_core.matching.invariance import Invariance
from dsfusion_core.matching.matcher import Matcher, Route
from dsfusion_core.matching.prototypes import Prototypes, SignCheck
from dsfusion_core.matching.search.cells import Cells
from dsfusion_core.matching.series import features
from dsfusion_core.matching.series.description import SeriesDescription
from dsfusion_core.matching.series.kernels import Kernels
from dsfusion_core.matching.series.preparation import stretched
from dsfusion_core.matching.series.projection import SeriesProjection
from dsfusion_core.matching.trust.appearance import image_appearance, no_appearance, series_appearance
from dsfusion_core.matching.trust.calibration import Calibration
from dsfusion_core.matching.trust.confidence import Confidence, UsualAppearance
from dsfusion_core.matching.trust.discount import Discount
from dsfusion_core.matching.trust.regression import Logistic
from dsfusion_core.matching.trust.sets import PredictionSets
from dsfusion_core.matching.tuning.origin import Origin
from dsfusion_core.matching.views import View
from dsfusion_jobs.formats.images.form import ArrayForm

CLASSES: dict[str, type] = {
    "matcher": Matcher,
    "route": Route,
    "view": View,
    "cells": Cells,
    "invariance": Invariance,
    "origin": Origin,
    "array-form": ArrayForm,
    # Descriptions
    "in-place": InPlace,
    "denoiser": Denoiser,
    "shape": Shape,
    "trait": Trait,
    "prototypes": Prototypes,
    "sign-check": SignCheck,
    "series-description": SeriesDescription,
    "series-features": features.SeriesFeatures,
    "series-shape": features._Shape,
    "series-detail": features._Detail,
    "series-level": features._Level,
    "series-kernels": Kernels,
    "series-projection": SeriesProjection,
    # Trust
    "discount": Discount,
    "calibration": Calibration,
    "confidence": Confidence,
    "usual-appearance": UsualAppearance,
    "logistic": Logistic,
    "prediction-sets": PredictionSets,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "as-grey": as_grey,
    "stretched": stretched,
    "no-appearance": no_appearance,
    "image-appearance": image_appearance,
    "series-appearance": series_appearance,
}
