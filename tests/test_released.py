"""Every name, parameter and flag of a release still works.

``tests/stored/names-COMMIT.json`` lists them. A callable has its positional parameters, then its keyword-only
ones, and ``!`` marks those that a caller must give.
"""

import dataclasses
import importlib
import inspect
import json
from pathlib import Path

import pytest

from dsfusion_jobs.cli import invoke

RELEASES = [
    json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("stored/names-*.json"))
]
NAMES = [pair for release in RELEASES for pair in release["names"].items()]
FLAGS = [pair for release in RELEASES for pair in release["flags"].items()]


def find(name):
    module_name, path = name.split(":")
    module = importlib.import_module(module_name)
    first, _, attribute = path.partition(".")
    assert first in module.__all__
    owner = getattr(module, first)
    if not attribute:
        return owner
    if dataclasses.is_dataclass(owner) and attribute in owner.__dataclass_fields__:
        return owner.__dataclass_fields__[attribute]
    return getattr(owner, attribute)


@pytest.mark.parametrize(("name", "parameters"), NAMES, ids=[name for name, _ in NAMES])
def test_a_released_call_still_binds(name, parameters):
    found = find(name)
    if parameters is None:
        assert found is not None
        return
    positional, keyword_only = parameters
    signature = inspect.signature(found)

    # A caller may have given everything, with the positional parameters in their order.
    in_order = [parameter.rstrip("!") for parameter in positional]
    keywords = {parameter.rstrip("!"): None for parameter in keyword_only}
    assert list(signature.parameters)[: len(in_order)] == in_order
    signature.bind(*in_order, **keywords)

    # A caller may have given only what was required, by name.
    required = [parameter.rstrip("!") for parameter in positional + keyword_only if parameter.endswith("!")]
    signature.bind(**dict.fromkeys(required))


@pytest.mark.parametrize(("job", "flags"), FLAGS, ids=[job for job, _ in FLAGS])
def test_released_flags_are_offered(job, flags, capsys):
    assert invoke([job, "--help"]) == 0
    assert set(flags) <= set(capsys.readouterr().out.split())
