"""The condition of ``--where``: a part of SQL that compares columns with constants.

It has no functions, so it chooses the same rows on any day, and a pipeline can tell that a step is unchanged.
"""

import re
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dsfusion_core import InputError
from dsfusion_jobs.formats.tables.table import Table

Constant = str | float | bool

_TOKEN = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]+`|<=|>=|<>|!=|==|[\w.+-]+|\S""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_NAME = re.compile(r"[^\W\d]\w*")
_LARGEST_EXACT_INTEGER = 2**53  # in float64
_COMPARISONS = {
    "=": pc.equal,
    "==": pc.equal,
    "!=": pc.not_equal,
    "<>": pc.not_equal,
    "<": pc.less,
    "<=": pc.less_equal,
    ">": pc.greater,
    ">=": pc.greater_equal,
}


class _Outcome(NamedTuple):
    """For each row, whether a condition may be true and whether it may be false.

    As in SQL, a comparison with a missing value is neither. One whose column is not known yet is both.
    """

    true: np.ndarray
    false: np.ndarray


def _text_or_null(table: Table, column: str) -> pa.Array:
    cells = table.strings(column, allow_empty=True)
    return pc.if_else(pc.equal(cells, ""), None, cells)


def _comparable(table: Table, column: str, constant: Constant) -> tuple[pa.Array, object]:
    """The column's cells and the constant, in one type."""
    if isinstance(constant, bool):
        return pc.utf8_lower(_text_or_null(table, column)), str(constant).lower()
    if isinstance(constant, float):
        return pa.array(table.numbers(column), from_pandas=True), constant
    cells = table.column(column)
    if not pa.types.is_primitive(cells.type) or pa.types.is_null(cells.type):
        return _text_or_null(table, column), constant
    if pa.types.is_timestamp(cells.type):
        cells = cells.cast(pa.timestamp(cells.type.unit))  # in UTC, so that the constant needs no zone
    try:
        return cells, pa.scalar(constant).cast(cells.type)
    except pa.ArrowException:
        raise InputError(
            f"--where: the column {column!r} of {table.path} holds {cells.type}, and {constant!r} is not that."
        ) from None


@dataclass(frozen=True)
class _Test:
    """One column against constants. ``operator`` is a comparison, "in", "like" or "null"."""

    column: str
    operator: str
    constants: tuple[Constant, ...] = ()

    def outcome(self, table: Table, partial: bool) -> _Outcome:
        if partial and not table.has(self.column):
            return _Outcome(np.ones(len(table), bool), np.ones(len(table), bool))
        answers = self._answers(table)
        true = answers.fill_null(False).to_numpy(zero_copy_only=False)
        false = pc.invert(answers).fill_null(False).to_numpy(zero_copy_only=False)
        return _Outcome(true, false)

    def _answers(self, table: Table) -> pa.Array:
        if self.operator == "null":
            return _text_or_null(table, self.column).is_null()
        if self.operator == "like":
            return pc.match_like(_text_or_null(table, self.column), str(self.constants[0]))
        compare = _COMPARISONS["=" if self.operator == "in" else self.operator]
        return reduce(pc.or_, (compare(*_comparable(table, self.column, one)) for one in self.constants))


@dataclass(frozen=True)
class _Logic:
    """``operator`` is "and", "or", or "not" with one operand."""

    operator: str
    operands: tuple["_Logic | _Test", ...]

    def outcome(self, table: Table, partial: bool) -> _Outcome:
        true, false = zip(*(operand.outcome(table, partial) for operand in self.operands), strict=True)
        if self.operator == "not":
            return _Outcome(true=false[0], false=true[0])
        if self.operator == "and":
            return _Outcome(np.all(true, axis=0), np.any(false, axis=0))
        return _Outcome(np.any(true, axis=0), np.all(false, axis=0))


class _Parser:
    """Recursive descent, with SQL's precedence: NOT, then AND, then OR."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._tokens: list[str] = [*_TOKEN.findall(text), ""]  # the empty one marks the end
        self.columns: list[str] = []

    def whole(self) -> _Logic:
        root = self._any_of()
        if self._tokens[0]:
            self._refuse("AND, OR or the end")
        return root

    def _refuse(self, expected: str) -> NoReturn:
        found = repr(self._tokens[0]) if self._tokens[0] else "the end"
        raise InputError(
            f"--where {self._text!r}: expected {expected}, and found {found}. Compare columns with numbers "
            "or quoted text, as in \"day >= '2026-01-01' AND site IN (1, 2)\"."
        )

    def _accept(self, word: str) -> bool:
        """Move past the next token if it is this word."""
        if self._tokens[0].lower() != word:
            return False
        self._tokens.pop(0)
        return True

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            self._refuse(word.upper())

    def _any_of(self) -> _Logic:
        operands = [self._all_of()]
        while self._accept("or"):
            operands.append(self._all_of())
        return _Logic("or", tuple(operands))

    def _all_of(self) -> _Logic:
        operands = [self._operand()]
        while self._accept("and"):
            operands.append(self._operand())
        return _Logic("and", tuple(operands))

    def _operand(self) -> _Logic | _Test:
        if self._accept("not"):
            return _Logic("not", (self._operand(),))
        if self._accept("("):
            inner = self._any_of()
            self._expect(")")
            return inner
        column = self._column()
        if self._tokens[0] in _COMPARISONS:
            operator = self._tokens.pop(0)
            return _Test(column, operator, (self._constant(),))
        if self._accept("is"):
            negated = self._accept("not")
            self._expect("null")
            test: _Logic | _Test = _Test(column, "null")
        else:
            negated = self._accept("not")
            test = self._membership(column)
        return _Logic("not", (test,)) if negated else test

    def _membership(self, column: str) -> _Logic | _Test:
        if self._accept("like"):
            return _Test(column, "like", (self._text_constant(),))
        if self._accept("between"):
            from_lowest = _Test(column, ">=", (self._constant(),))
            self._expect("and")
            return _Logic("and", (from_lowest, _Test(column, "<=", (self._constant(),))))
        if not self._accept("in"):
            self._refuse("a comparison, IN, BETWEEN, LIKE or IS NULL")
        self._expect("(")
        constants = [self._constant()]
        while self._accept(","):
            constants.append(self._constant())
        self._expect(")")
        return _Test(column, "in", tuple(constants))

    def _column(self) -> str:
        token = self._tokens[0]
        in_backticks = len(token) > 1 and token.startswith("`")
        if not in_backticks and not _NAME.fullmatch(token):
            self._refuse("a column's name")
        self.columns.append(self._tokens.pop(0).strip("`"))
        return self.columns[-1]

    def _constant(self) -> Constant:
        token = self._tokens[0]
        if self._accept("true") or self._accept("false"):
            return token.lower() == "true"
        if _NUMBER.fullmatch(token):
            if token.lstrip("+-").isdigit() and abs(int(token)) >= _LARGEST_EXACT_INTEGER:
                self._refuse("quotes around so long a number")
            return float(self._tokens.pop(0))
        if not self._accept("date"):  # DATE '2026-01-01' and TIMESTAMP '...' say no more than their text
            self._accept("timestamp")
        return self._text_constant()

    def _text_constant(self) -> str:
        token = self._tokens[0]
        if len(token) < len("''") or token[0] not in "'\"":
            self._refuse("a constant")
        quote = token[0]
        return self._tokens.pop(0)[1:-1].replace(2 * quote, quote)


class Condition:
    """A parsed condition. ``columns`` are those that it names."""

    def __init__(self, text: str) -> None:
        parser = _Parser(text)
        self.text = text
        self._root = parser.whole()
        self.columns = parser.columns

    def filter(self, table: Table) -> Table:
        """The rows that meet the condition. They keep their lines."""
        try:
            meets = self._root.outcome(table, partial=False).true
        except InputError as error:
            raise InputError(f"--where: {str(error).removeprefix('--where: ')}") from None
        return table if meets.all() else table.take(np.flatnonzero(meets))

    def may_hold(self, path: str, values: dict[str, str]) -> bool:
        """Whether a row that has these values could meet the condition, whatever its other columns hold."""
        data = pa.table({name: [value] for name, value in values.items()})
        return bool(self._root.outcome(Table(path, data, np.zeros(1), unit=""), partial=True).true[0])
