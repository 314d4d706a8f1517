"""Fitted objects as the bytes of an NPZ file, and back, without pickle.

The member ``tree`` is JSON, and the others are the arrays that it refers to. In the tree, text, whole numbers,
truth values and null stand for themselves, and anything else is a list that opens with its kind.
"""

import io
import json
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from dsfusion_core import InputError
from dsfusion_jobs.formats.library.names import CLASSES, FUNCTIONS

_CLASS_NAMES = {kind: name for name, kind in CLASSES.items()}
_FUNCTION_NAMES = {function: name for name, function in FUNCTIONS.items()}


def field_names(kind: type) -> list[str]:
    """The fields that are stored of a dataclass."""
    return [field.name for field in fields(kind) if field.init]


class _Writer:
    """An object that several others hold is written once, so that it is one object again when read."""

    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self._numbers: dict[int, int] = {}

    def node(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            member = f"array-{len(self.arrays)}"
            self.arrays[member] = value
            return ["array" if isinstance(value, np.ndarray) else "scalar", member]
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return ["float", repr(value)]  # JSON has no infinity
        if type(value) in (list, tuple):
            return [type(value).__name__, [self.node(item) for item in value]]
        if type(value) is dict:
            return ["dict", [[self.node(key), self.node(item)] for key, item in value.items()]]
        if type(value) is partial:
            return ["partial", self.node(value.func), self.node(value.args), self.node(value.keywords)]
        if type(value) in _CLASS_NAMES:
            return self._object(value)
        if callable(value) and value in _FUNCTION_NAMES:
            return ["function", _FUNCTION_NAMES[value]]
        raise TypeError(f"{value!r} has no stored name. Give it one in formats/library/names.py.")

    def _object(self, value: Any) -> Any:
        if id(value) in self._numbers:
            return ["same", self._numbers[id(value)]]
        number = self._numbers[id(value)] = len(self._numbers)
        state = {name: self.node(getattr(value, name)) for name in field_names(type(value))}
        return ["object", number, _CLASS_NAMES[type(value)], state]


class _Reader:
    def __init__(self, arrays: Any, path: str) -> None:
        self._arrays = arrays
        self._path = path
        self._objects: dict[int, Any] = {}

    def value(self, node: Any) -> Any:
        match node:
            case None | bool() | int() | str():
                return node
            case ["array", member]:
                return self._arrays[member]
            case ["scalar", member]:
                return self._arrays[member][()]
            case ["float", text]:
                return float(text)
            case ["list", items]:
                return [self.value(item) for item in items]
            case ["tuple", items]:
                return tuple(self.value(item) for item in items)
            case ["dict", pairs]:
                return {self.value(key): self.value(item) for key, item in pairs}
            case ["partial", function, arguments, keywords]:
                return partial(self.value(function), *self.value(arguments), **self.value(keywords))
            case ["function", name] if name in FUNCTIONS:
                return FUNCTIONS[name]
            case ["same", number]:
                return self._objects[number]
            case ["object", number, name, state] if name in CLASSES:
                self._objects[number] = CLASSES[name](
                    **{key: self.value(item) for key, item in state.items()}
                )
                return self._objects[number]
        raise InputError(
            f"{self._path} holds {str(node)[:60]}, which no dsfusion library does, so it was not loaded."
        )


def objects_to_bytes(value: Any) -> bytes:
    """Any nest of arrays, plain values, and the classes and functions that have stored names."""
    writer = _Writer()
    tree = json.dumps(writer.node(value)).encode()
    content = io.BytesIO()
    np.savez(content, tree=np.frombuffer(tree, np.uint8), **writer.arrays)
    return content.getvalue()


def objects_from_bytes(content: bytes, path: str) -> Any:
    """What ``objects_to_bytes`` was given. ``path`` names the file in errors."""
    with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
        return _Reader(arrays, path).value(json.loads(arrays["tree"].tobytes()))
