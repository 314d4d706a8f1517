"""report.html: one file that holds its figures."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources
from urllib.parse import quote

import jinja2
from markupsafe import Markup
from matplotlib.figure import Figure

from dsfusion_core import __version__
from dsfusion_jobs.runtime.blocks import as_arrow
from dsfusion_jobs.runtime.run import Run


@dataclass(frozen=True)
class Section:
    """A heading and its caption, over a figure, a table or both."""

    title: str
    caption: str = ""
    figure: Figure | None = None
    header: Sequence[str] = ()
    rows: Sequence[Sequence[object]] = ()


@dataclass(frozen=True)
class Link:
    text: str
    target: str


def facts(title: str, values: Mapping[str, object]) -> Section:
    return Section(
        title, rows=[(name.replace("_", " "), value) for name, value in values.items() if value is not None]
    )


def table(title: str, caption: str, content: object, most: int = 200) -> Section:
    data = as_arrow(content)
    rows = [list(row.values()) for row in data.slice(0, most).to_pylist()]
    cut = f" The first {most:,} of {len(data):,} rows." if len(data) > most else ""
    return Section(
        title, caption + cut, header=[name.replace("_", " ") for name in data.column_names], rows=rows
    )


def _png(drawing: Figure) -> str:
    content = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        drawing.savefig(content, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return base64.b64encode(content.getvalue()).decode()


def _cell(value: object) -> str:
    if isinstance(value, Link):
        return Markup('<a href="{}">{}</a>').format(quote(value.target), value.text)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    if isinstance(value, dict):
        return ", ".join(f"{name}={_cell(item)}" for name, item in value.items())
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def render(run: object, sections: Sequence[Section], closing: Sequence[Section]) -> bytes:
    """The run's headline, the sections, its warnings and skipped inputs, then the closing sections."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"png": _png, "cell": _cell}
    template = environment.from_string(
        resources.files(__package__).joinpath("page.html.j2").read_text("utf-8")
    )
    return template.render(run=run, sections=sections, closing=closing, version=__version__).encode(
        errors="replace"
    )


def write_report(run: Run, sections: Sequence[Section], unused: set[str] | None = None) -> None:
    """``unused`` names the settings that had no bearing on this run."""
    closing = [
        facts("Counts", run.counts),
        facts("Settings", run.settings.model_dump(mode="json", exclude=unused)),
    ]
    run.storage.write(f"{run.folder}/report.html", render(run, sections, closing))
