"""Sets of labels as programs write them: a column of lists, or text such as ``['a', 'b']``."""

import ast
import re
from collections.abc import Container
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core.belief.frames import EMPTY
from dsfusion_jobs.formats.tables.coded import CodedText
from dsfusion_jobs.formats.tables.table import Table

_LIST_TYPES = (pa.ListType, pa.LargeListType, pa.FixedSizeListType)
_CALL = re.compile(r"(?:frozenset|set|c|array|WrappedArray|ArraySeq)\((.*)\)", re.DOTALL)
_BRACKETS = ("[]", "{}", "()")
_QUOTED = r"""'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*\""""
_MEMBER = re.compile(rf"({_QUOTED})|(-?\d+(?:\.\d*)?)")
# NumPy 2 prints each scalar with its type, and its arrays have no commas.
_NUMPY_SCALAR = re.compile(rf"np\.\w+\(({_QUOTED}|[^()]*)\)")
_BETWEEN_MEMBERS = re.compile(r"[,\s]*")


def _members(text: str) -> list[str] | None:
    """The labels of a written collection. None if the text is no such thing."""
    call = _CALL.fullmatch(text)
    text = call[1] if call else text
    brackets = text[:1] + text[-1:]
    if brackets not in _BRACKETS and not call:
        return None
    inside = _NUMPY_SCALAR.sub(r"\1", text[1:-1] if brackets in _BRACKETS else text)

    if _BETWEEN_MEMBERS.fullmatch(_MEMBER.sub(",", inside)) and not re.search(
        r"\d-\d", re.sub(_QUOTED, "", inside)
    ):
        try:
            return [
                ast.literal_eval(quoted) if quoted else number for quoted, number in _MEMBER.findall(inside)
            ]
        except (SyntaxError, ValueError):  # an escape that is no character
            return None
    # Spark prints a list with no quotes. In round brackets, bare words are more likely a label, as in (none).
    return inside.split(",") if brackets == "[]" else None


def with_bars(text: str) -> str:
    """``['a', 'b']``, ``frozenset({'a', 'b'})`` and their like as ``a|b``. Other text is kept."""
    members = _members(text)
    if members is None:
        return text
    return "|".join(member.strip() for member in members) if members else EMPTY


def coded_sets(table: Table, name: str, labels: Container[str] = ()) -> CodedText:
    """A column of sets, each as ``a|b``, and empty text where there is none. Known ``labels`` are kept whole."""
    if isinstance(table.type_of(name), _LIST_TYPES):
        lists = table.column(name)
        if not pa.types.is_nested(lists.type.value_type):
            joined = pc.binary_join(lists.cast(pa.list_(pa.string())), "|")
            joined = pc.if_else(pc.equal(pc.list_value_length(lists), 0), EMPTY, joined)
            table = replace(table, data=pa.table({name: joined}))
    coded = table.coded(name, allow_empty=True)
    if not pc.any(pc.match_substring_regex(coded.values, r"[\])}]$")).as_py():
        return coded
    written = [text if text in labels else with_bars(text) for text in coded.values.to_pylist()]
    return CodedText(coded.codes, pa.array(written, pa.string()))
