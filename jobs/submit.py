"""The file to give to spark-submit. It takes the same arguments as ``dsfusion``."""

import sys

try:
    from dsfusion_jobs.cli import main
except ImportError as error:
    print(
        f"Error: {sys.executable} cannot import {error.name}. Activate the environment that holds "
        "dsfusion, or set PYSPARK_PYTHON to its python.",
        file=sys.stderr,
    )
    sys.exit(2)

main()
