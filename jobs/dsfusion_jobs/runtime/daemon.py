"""PySpark's worker daemon for local mode, with the slow imports done once, before it forks its workers."""

import gc
import importlib
import os
import runpy
import sys


def main() -> None:
    # Spark puts a ZIP of PySpark first on the path, which is compiled anew at every start. Where the ZIP
    # is part of an installed PySpark, the installed modules are the same, and are compiled already.
    installed = tuple(os.path.join(folder, "pyspark", "") for folder in sys.path if folder)
    sys.path[:] = [entry for entry in sys.path if not entry.startswith(installed)]

    import numba
    import pyspark.worker  # noqa: F401

    import dsfusion_core.matching  # noqa: F401
    import dsfusion_jobs.runtime.run  # noqa: F401

    # The job's own libraries, whose pages the workers then share.
    if package := os.environ.get("DSFUSION_PRELOAD"):
        importlib.import_module(package)
    numba.njit(lambda: 0)()  # loads Numba's compiler, which even cached kernels need
    gc.freeze()  # the daemon collects garbage after every task
    runpy.run_module("pyspark.daemon", run_name="__main__")


if __name__ == "__main__":
    main()
