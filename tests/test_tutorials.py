"""The tutorials work as written: each code block is run in order, in an empty folder."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

from dsfusion_jobs.cli import invoke

PAGES = sorted((Path(__file__).parents[1] / "docs" / "tutorials").glob("*.md"))
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
REPORT_SECTION = re.compile(r"^\| \*\*(.+?)\*\* \|", re.MULTILINE)


def is_excerpt(shown, printed):
    """Whether the printed text holds the shown one, in which ... stands for anything."""
    pieces = [re.escape(" ".join(piece.split())) for piece in shown.split("...")]
    return re.search(".*".join(pieces), " ".join(printed.split())) is not None


def run_commands(lines, capsys):
    """What they print."""
    capsys.readouterr()
    for line in lines.splitlines():
        program, *arguments = shlex.split(line)
        assert program == "dsfusion"
        assert invoke(arguments) == 0, capsys.readouterr().err
    return capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_tutorial(page, spark, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    printed = ""
    names = {}
    for language, code in BLOCK.findall(text):
        if language == "python":
            exec(code, {})
        elif language == "sh":
            printed = run_commands(code, capsys)
        elif language == "text":  # a part of what the last commands printed
            assert is_excerpt(code, printed), printed
        else:
            assert language == "pycon"
            examples = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(
                examples, clear_globs=False
            )
            assert outcome.failed == 0, capsys.readouterr().out
            names = examples.globs

    # The sections that the page tells the reader to look at are there.
    reports = "".join(path.read_text() for path in tmp_path.glob("runs/*/report.html"))
    sections = REPORT_SECTION.findall(text)
    assert sections
    assert set(sections) <= set(re.findall(r"<h2>(.*?)</h2>", reports))
