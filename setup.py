"""The two packages live under different roots; everything else is in pyproject.toml."""

from setuptools import find_packages, setup

setup(
    packages=find_packages(include=["dsfusion_core*"]) + find_packages("jobs"),
    package_dir={"dsfusion_core": "dsfusion_core", "dsfusion_jobs": "jobs/dsfusion_jobs"},
    package_data={
        "dsfusion_core": ["py.typed", "ecg/evidence.json"],
        "dsfusion_jobs": ["py.typed", "reports/*.j2", "presets/*", "storage/*.java"],
    },
)
