"""Every public name explains itself in ``help()``, and its examples run."""

import doctest
import importlib
import inspect
import pkgutil

import pytest
from numpydoc.docscrape import NumpyDocString

import dsfusion_core
import dsfusion_jobs


def public_names():
    """Each class and function in a package's ``__all__``, and the classes' public methods and properties."""
    found = {}
    for root in (dsfusion_core, dsfusion_jobs):
        below = [part.name for part in pkgutil.iter_modules(root.__path__) if part.name != "__main__"]
        for module in [root, *(importlib.import_module(f"{root.__name__}.{name}") for name in below)]:
            for name in getattr(module, "__all__", []):
                value = getattr(module, name)
                if callable(value):
                    found[f"{module.__name__}:{name}"] = value
    for name, owner in list(found.items()):
        if not inspect.isclass(owner):
            continue
        for attribute, value in inspect.getmembers(owner):
            function = value.fget if isinstance(value, property) else value
            is_ours = inspect.isroutine(function) and str(getattr(function, "__module__", "")).startswith(
                "dsfusion"
            )
            if is_ours and not attribute.startswith("_"):
                found[f"{name}.{attribute}"] = value
    return found


PUBLIC = public_names()
CALLABLE = [name for name, value in PUBLIC.items() if callable(value) and not name.endswith("Error")]
TOP_LEVEL = [name for name in CALLABLE if "." not in name.split(":")[1]]


def sections(name):
    return NumpyDocString(inspect.getdoc(PUBLIC[name]) or "")


@pytest.mark.parametrize("name", PUBLIC)
def test_has_a_summary(name):
    assert "".join(sections(name)["Summary"])


@pytest.mark.parametrize("name", CALLABLE)
def test_explains_every_parameter_and_the_result(name):
    signature = inspect.signature(PUBLIC[name])
    wanted = {parameter for parameter in signature.parameters if parameter != "self" and parameter[0] != "_"}
    explained = {
        part.strip(" *\\")
        for entry in sections(name)["Parameters"]
        if entry.desc
        for part in entry.name.split(",")
    }
    assert {parameter for parameter in explained if parameter[0] != "_"} == wanted
    if not inspect.isclass(PUBLIC[name]) and signature.return_annotation is not None:
        assert sections(name)["Returns"] or sections(name)["Yields"]


@pytest.mark.parametrize("name", TOP_LEVEL)
def test_has_an_example(name):
    assert ">>>" in inspect.getdoc(PUBLIC[name])


@pytest.mark.parametrize("name", [name for name in PUBLIC if ">>>" in (inspect.getdoc(PUBLIC[name]) or "")])
def test_examples_print_what_they_say(name, request, tmp_path, monkeypatch):
    if name.startswith("dsfusion_jobs"):
        request.getfixturevalue("spark")  # which the example's getOrCreate() then finds
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS).run(examples)
    assert outcome.failed == 0
