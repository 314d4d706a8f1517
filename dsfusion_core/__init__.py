"""The mathematics of dsfusion: arrays in, arrays out, with no Spark, files or plots.

The public names are those in each package's ``__all__``. Everything else may change.
"""

from dsfusion_core.foundation.errors import InputError

__version__ = "0.1.0"
__all__ = ["InputError", "__version__"]
