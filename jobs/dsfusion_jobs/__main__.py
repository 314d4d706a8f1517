"""Runs ``python -m dsfusion_jobs``. It is also the file that ``dsfusion --submit-file`` names."""

import sys
from pathlib import Path

if __name__ == "__main__":
    # Run as a file, it has its own folder on the path, where our ``inspect`` would hide the standard library's.
    own_folder = Path(__file__).resolve().parent
    sys.path[:] = [folder for folder in sys.path if Path(folder).resolve() != own_folder]

    from dsfusion_jobs.cli import main

    main()
