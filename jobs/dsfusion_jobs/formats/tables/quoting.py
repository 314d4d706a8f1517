"""How programs quote cells: by doubling a quote, as the standard says, or with a backslash, as Spark and R do."""

import re

MISSING_MARK = "\0"  # stands for R's missing value while text is parsed; no text file holds it
_DOUBLED = r'"(?:[^"]++|"")*+"'
_ESCAPED = r'"(?:[^"\\]++|\\[\s\S])*+"'
# What R writes without quotes, besides dates and times.
_BARE_IN_R = re.compile(r"\b(NA|NaN|Inf|TRUE|FALSE)\b|(?<=\d)e(?=[+-]?\d)")


def _whole_cell(quoted: str, delimiter: str) -> re.Pattern[str]:
    """The pattern, where it makes up a cell."""
    mark = re.escape(delimiter)
    return re.compile(rf"(?<![^{mark}\n ]){quoted}(?= *(?:{mark}|\n|\Z))")


def stray_quotes(text: str, delimiter: str, quoted: str = _DOUBLED) -> int:
    """How many quotes belong to no quoted cell."""
    return _whole_cell(quoted, delimiter).sub("", text).count('"') if '"' in text else 0


def _doubled(cell: re.Match[str]) -> str:
    inside = re.sub(r'\\(["\\])', r"\1", cell[0][1:-1])
    return '"' + inside.replace('"', '""') + '"'


def with_standard_quotes(text: str, delimiter: str) -> str:
    """With doubled quotes for those after a backslash, if that reading leaves fewer stray quotes."""
    has_escape = "\\" in text and '\\"' in text  # the search for one character is far quicker
    if not has_escape or stray_quotes(text, delimiter, _ESCAPED) >= stray_quotes(text, delimiter):
        return text
    return _whole_cell(_ESCAPED, delimiter).sub(_doubled, text)


def quotes_all_text(text: str, delimiter: str) -> bool:
    """Whether some cells are quoted, and no word is left bare but those that R leaves so."""
    if '"' not in text:
        return False
    bare = _whole_cell(_DOUBLED, delimiter).sub("", with_standard_quotes(text, delimiter))
    return re.search(r"[^\W\d_]", _BARE_IN_R.sub("", bare)) is None


def with_bare_na_marked(text: str, delimiter: str) -> str:
    """With ``MISSING_MARK`` for each cell that is NA without quotes."""
    mark = re.escape(delimiter)
    quoted_or_na = rf"{_DOUBLED}|(?<![^{mark}\n])NA(?![^{mark}\n])"
    return re.sub(quoted_or_na, lambda found: MISSING_MARK if found[0] == "NA" else found[0], text)
