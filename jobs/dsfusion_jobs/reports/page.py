"""report.html: one file that holds its figures."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import resources

import jinja2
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
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    if isinstance(value, list):
        return ", ".join(map(_cell, value))
    return "" if value is None else f"{value:,}" if isinstance(value, int) else str(value)


def write_report(run: Run, sections: Sequence[Section]) -> None:
    """The headline, the sections, then the run's warnings, skipped inputs and settings."""
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"png": _png, "cell": _cell}
    template = environment.from_string(
        resources.files(__package__).joinpath("page.html.j2").read_text("utf-8")
    )
    closing = [facts("Counts", run.counts), facts("Settings", run.settings.model_dump(mode="json"))]
    page = template.render(run=run, sections=sections, closing=closing, version=__version__)
    run.storage.write(f"{run.folder}/report.html", page.encode(errors="replace"))
