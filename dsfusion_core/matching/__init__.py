"""Template matching: correlation, correlation to mass, and image noise.

Start at ``arrays.match_arrays``. It arranges the templates as ``sources``, holds them in a ``library``, fits a
``matcher`` to them by ``tuning``, and returns ``matches``.
"""

from dsfusion_core.matching.arrays import match_arrays
from dsfusion_core.matching.matches import Matches
from dsfusion_core.matching.noise import salt_and_pepper
from dsfusion_core.matching.paper import correlation_to_mass

__all__ = ["Matches", "correlation_to_mass", "match_arrays", "salt_and_pepper"]
