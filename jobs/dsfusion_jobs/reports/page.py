"""report.html: one file that holds its figures."""

import base64
import io
import posixpath
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from urllib.parse import quote

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from dsfusion_core import __version__
from dsfusion_jobs.runtime.blocks import TableLike, as_arrow
from dsfusion_jobs.runtime.run import Run

# Floats of this size are written whole, as 12,345. Others get four significant digits.
_WHOLE_FROM = 1e4
_WHOLE_BELOW = 1e12

# What fits a page; run.json has the rest. Chosen by hand.
_MOST_ACCOUNT_ROWS = 60


@dataclass(frozen=True)
class Section:
    """A heading and its caption, over a figure, a table or both."""

    title: str
    caption: str = ""
    figure: Figure | None = None
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()
    is_warning: bool = False  # drawn in a coloured box


@dataclass(frozen=True)
class Link:
    """A cell that links to a path relative to the page."""

    text: str
    target: str


def facts(title: str, values: Mapping[str, object]) -> Section:
    """A section of names and values, without those that are None."""
    rows = [(name.replace("_", " "), value) for name, value in values.items() if value is not None]
    return Section(title, rows=rows)


def table(title: str, caption: str, content: TableLike, most: int = 200) -> Section:
    """A section with the first ``most`` rows of a table."""
    data = as_arrow(content)
    rows = [list(row.values()) for row in data.slice(0, most).to_pylist()]
    header = [name.replace("_", " ") for name in data.column_names]
    if len(data) > most:
        caption += f" The first {most:,} of {len(data):,} rows."
    return Section(title, caption, header=header, rows=rows)


def _png(drawing: Figure) -> str:
    """The figure as a PNG file in base 64."""
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawing.savefig(content, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return base64.b64encode(content.getvalue()).decode()


def _cell(value: object) -> str:
    """A value as the page shows it."""
    if value is None:
        return ""
    if isinstance(value, Link):
        return Markup('<a href="{}">{}</a>').format(quote(value.target), value.text)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:,.0f}" if _WHOLE_FROM <= abs(value) < _WHOLE_BELOW else f"{value:.4g}"
    if isinstance(value, dict):
        return ", ".join(f"{name}={_cell(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return str(value)


def render(run: object, sections: Sequence[Section], closing: Sequence[Section]) -> bytes:
    """The run's headline, the sections, its warnings and skipped inputs, then the closing sections."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"png": _png, "cell": _cell}
    source = resources.files(__package__).joinpath("page.html.j2").read_text("utf-8")
    template = environment.from_string(source)
    page = template.render(run=run, sections=sections, closing=closing, version=__version__)
    return page.encode(errors="replace")


def _accounts(run: Run) -> list[Section]:
    """How each input was read."""
    sections = []
    for path, account in sorted(run.accounts.items()):
        rows = [(name, value, "") for name, value in account["facts"].items()]
        rows += account["parts"]
        title = f"How {posixpath.basename(path)} was read"
        sections.append(Section(title, " ".join(account["remarks"]), rows=rows[:_MOST_ACCOUNT_ROWS]))
    return sections


def write_report(run: Run, sections: Sequence[Section], unused: set[str] | None = None) -> None:
    """Write the run's report.html. ``unused`` names the settings that had no bearing on this run."""
    closing = [
        *_accounts(run),
        facts("Counts", run.counts),
        facts("Settings", run.settings.model_dump(mode="json", exclude=unused)),
    ]
    run.storage.write(f"{run.folder}/report.html", render(run, sections, closing))
