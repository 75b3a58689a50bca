"""Typed values to and from JSON, by their annotations."""

import dataclasses
import math
import types
import typing
from typing import Any, TypeVar

T = TypeVar("T")


def to_json(value: Any) -> Any:
    """Dataclasses and named tuples become tables. JSON has no infinity, so that is the text "inf"."""
    if dataclasses.is_dataclass(value):
        return {field.name: to_json(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if hasattr(value, "_asdict"):
        return {name: to_json(item) for name, item in value._asdict().items()}
    if isinstance(value, tuple | list):
        return [to_json(item) for item in value]
    return "inf" if isinstance(value, float) and value == math.inf else value


def from_json(kind: type[T], data: Any) -> T:
    """Keys that the type lacks are left out, and fields that the data lack take their defaults."""
    return _typed(kind, data)


def _typed(kind: Any, data: Any) -> Any:
    if data is None:
        return None
    if isinstance(kind, types.UnionType) or typing.get_origin(kind) is typing.Union:
        kind = typing.get_args(kind)[0]
    if isinstance(data, dict):
        hints = typing.get_type_hints(kind)
        return kind(**{name: _typed(hints[name], item) for name, item in data.items() if name in hints})
    if isinstance(data, list):
        kinds = typing.get_args(kind)
        kinds = kinds[:1] * len(data) if kinds[-1] is Ellipsis else kinds
        return tuple(map(_typed, kinds, data))
    return float(data) if kind is float else data
