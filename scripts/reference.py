"""Write the pages of the site that come from the code: the flags, the Python names, and the README as its front."""

import importlib
import pkgutil
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import click
import mkdocs_gen_files

import dsfusion_core
import dsfusion_jobs
from dsfusion_jobs.cli import JOBS, command_for
from dsfusion_jobs.inspect.command import inspect

README = Path(__file__).parents[1] / "README.md"


def write(page: str, parts: Iterator[str] | list[str]) -> None:
    with mkdocs_gen_files.open(page, "w") as file:
        file.write("\n".join(parts))


def table_cell(text: str) -> str:
    return text.replace("|", r"\|").replace("[", r"\[").replace("*", r"\*")


def commands() -> Iterator[str]:
    """A table of flags for each job."""
    yield "# Commands\n"
    for command in [*map(command_for, JOBS), inspect]:
        yield f"## `dsfusion {command.name}`\n\n{command.help}\n"
        yield "| Flag | Value | Meaning |\n|---|---|---|"
        for option in command.params:
            if isinstance(option, click.Option):
                flags = ", ".join(f"`{flag}`" for flag in option.opts + option.secondary_opts)
                yield f"| {flags} | {table_cell(option.metavar or '')} | {table_cell(option.help or '')} |"
        yield ""


def python_names(title: str, root: ModuleType) -> Iterator[str]:
    """An entry for every name in an ``__all__``, which mkdocstrings fills from its docstring."""
    yield f"# {title}\n"
    below = [part.name for part in pkgutil.iter_modules(root.__path__) if part.name != "__main__"]
    for module in [root, *(importlib.import_module(f"{root.__name__}.{name}") for name in below)]:
        names = getattr(module, "__all__", [])
        if names:
            yield f"## `{module.__name__}`\n\n{module.__doc__}\n"
        for name in names:
            # By where it is defined, since a function may share its name with a module.
            home = getattr(getattr(module, name), "__module__", "")
            path = home if callable(getattr(module, name)) else module.__name__
            yield f"::: {path}.{name}\n    options:\n      heading_level: 3\n"


write("index.md", [README.read_text().replace("](docs/", "](")])
write("reference/commands.md", commands())
write("reference/core.md", python_names("Python: on arrays", dsfusion_core))
write("reference/jobs.md", python_names("Python: on Spark", dsfusion_jobs))
