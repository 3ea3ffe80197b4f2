"""Declare the fields that a file holds of a class, and check them as they are read.

A field is saved if its annotation has a `Saved`, which gives its name in the file and its shape::

    class Kernel(NamedTuple):
        weights: Annotated[Array, Saved("weights", "term")]
        constants: Annotated[Array, Saved("time_constants", "term")]

So an attribute can be renamed freely. The type says how the value is written: a number, text, an
array, a list, a dict, another such class, any of those or None, or `Any` for a free tree of them.
"""

import functools
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np

from xar_uq._base.errors import listing

Record = dict[str, Any]
Kind = TypeVar("Kind")
Size = int | str | None

_UNIONS = types.UnionType, typing.Union
_SCALARS: dict[type, tuple[type, ...]] = {
    float: (float, int),
    int: (int,),
    bool: (bool,),
    str: (str,),
}


class Saved:
    """A field's name in a file, and what it may hold.

    Parameters
    ----------
    name : str
    *shape : int, str or None
        The length of each list that the value is nested in, and then of each axis of its arrays.
        A name, such as ``"series"`` or ``"series + 1"``, stands for one length throughout the
        record and the records within it. None is any length.
    index_of : str, optional
        For whole numbers that are positions along that named length.
    may_be_nan : bool
    """

    def __init__(
        self, name: str, *shape: Size, index_of: str | None = None, may_be_nan: bool = False
    ) -> None:
        self.name, self.shape = name, shape
        self.index_of, self.may_be_nan = index_of, may_be_nan


class SavedField(NamedTuple):
    attribute: str
    saved: Saved
    kind: Any  # the annotation, without its `Saved`


class RecordContext(NamedTuple):
    """What is known when a record is read."""

    path: str  # of the value, for messages
    sizes: dict[str, int]  # the named lengths so far
    checks_trees: bool = True  # for NaN, which the state of a user's backend may hold

    def within(self, name: object) -> "RecordContext":
        """That of a part, whose own named lengths do not bind its siblings."""
        return RecordContext(f"{self.path}/{name}", dict(self.sizes), self.checks_trees)

    def fault(self, text: str) -> ValueError:
        return ValueError(f"{self.path} {text}")


@functools.cache
def fields_of(kind: Any) -> tuple[SavedField, ...]:
    """The saved fields of a class, or of a generic one with its argument, as ``Memory[Rows]``."""
    origin = typing.get_origin(kind) or kind
    if not isinstance(origin, type) or origin.__module__ in ("builtins", "numpy", "typing"):
        return ()
    arguments = dict(
        zip(getattr(origin, "__parameters__", ()), typing.get_args(kind), strict=False)
    )
    fields = []
    for attribute, annotation in typing.get_type_hints(origin, include_extras=True).items():
        if typing.get_origin(annotation) is Annotated:
            inner, saved = typing.get_args(annotation)
            fields.append(SavedField(attribute, saved, arguments.get(inner, inner)))
    return tuple(fields)


def to_record(instance: Any) -> Record:
    """Its saved fields as dicts, lists, arrays and JSON values."""
    kind: Any = type(instance)
    return {
        field.saved.name: _written(getattr(instance, field.attribute), field.kind)
        for field in fields_of(kind)
    }


def _written(value: Any, kind: Any) -> Any:
    if value is None or kind is Any or isinstance(value, np.ndarray):
        return value
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in _UNIONS:
        return _written(value, _alternative(arguments))
    if origin is list:
        return [_written(item, arguments[0]) for item in value]
    if origin is dict:
        return {name: _written(item, arguments[1]) for name, item in value.items()}
    return kind(value) if kind in _SCALARS else to_record(value)


def _alternative(arguments: tuple[Any, ...]) -> Any:
    """What a file holds of a union: X of ``X | None``, and the number of ``Array | float``."""
    return next(kind for kind in reversed(arguments) if kind is not types.NoneType)


def from_record(kind: Callable[..., Kind], record: Any, context: RecordContext) -> Kind:
    """Undo `to_record`. Raise a ValueError that names any field which is not as declared."""
    readers = _readers(kind)
    if not isinstance(record, dict):
        raise context.fault("is not a record")
    if record.keys() != readers.keys():
        lacking, unknown = readers.keys() - record.keys(), record.keys() - readers.keys()
        verb, names = ("lacks the", lacking) if lacking else ("has the unknown", unknown)
        raise context.fault(f"{verb} field {listing(sorted(names))}")
    path, sizes, checks_trees = context
    values = {
        attribute: read(record[name], RecordContext(f"{path}/{name}", sizes, checks_trees))
        for name, (attribute, read) in readers.items()
    }
    return kind(**values)


_Reader = Callable[[Any, RecordContext], Any]


@functools.cache
def _readers(kind: Any) -> Mapping[str, tuple[str, _Reader]]:
    """By name in the file. They are made once, since a model may have thousands of groups."""
    return {
        field.saved.name: (field.attribute, _reader(field.kind, field.saved, field.saved.shape))
        for field in fields_of(kind)
    }


def _reader(kind: Any, saved: Saved, shape: tuple[Size, ...]) -> _Reader:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in _UNIONS:
        read = _reader(_alternative(arguments), saved, shape)
        return functools.partial(_read_optional, read) if types.NoneType in arguments else read
    if origin is list:
        length = shape[0] if shape else None
        return functools.partial(_read_list, length, _reader(arguments[0], saved, shape[1:]))
    if origin is dict:
        return functools.partial(_read_dict, _reader(arguments[1], saved, shape))
    if origin is np.ndarray or "NDArray" in getattr(origin, "__name__", ""):
        return functools.partial(_read_array, saved, shape)
    if kind in _SCALARS:
        return functools.partial(_read_scalar, saved, kind)
    if kind is Any:
        return functools.partial(_read_tree, saved)
    if not fields_of(kind):
        raise TypeError(f"The field {saved.name!r} is of a type that no file can hold, {kind}.")
    return functools.partial(_read_record, kind)


def _read_optional(read: _Reader, value: Any, context: RecordContext) -> Any:
    return None if value is None else read(value, context)


def _read_record(kind: Any, value: Any, context: RecordContext) -> Any:
    return from_record(kind, value, context._replace(sizes=dict(context.sizes)))


def _read_list(length: Size, read: _Reader, value: Any, context: RecordContext) -> list[Any]:
    if not isinstance(value, list):
        raise context.fault("is not a list")
    _check_length(len(value), length, context)
    return [read(item, context.within(position)) for position, item in enumerate(value)]


def _read_dict(read: _Reader, value: Any, context: RecordContext) -> Record:
    if not isinstance(value, dict):
        raise context.fault("is not a mapping")
    return {name: read(item, context.within(name)) for name, item in value.items()}


def _read_array(saved: Saved, shape: tuple[Size, ...], value: Any, context: RecordContext) -> Any:
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    if not is_numeric or value.ndim != len(shape):
        raise context.fault(f"is not an array of numbers with {len(shape)} axes")
    for length, expected in zip(value.shape, shape, strict=True):
        _check_length(length, expected, context)
    if not saved.may_be_nan and _has_nan(value):
        raise context.fault("holds NaN")
    return value


def _read_scalar(saved: Saved, kind: type, value: Any, context: RecordContext) -> Any:
    if not isinstance(value, _SCALARS[kind]):
        raise context.fault(f"is not of the type {kind.__name__}")
    if not saved.may_be_nan and _has_nan(value):
        raise context.fault("is NaN")
    if saved.index_of and value not in range(context.sizes[saved.index_of]):
        raise context.fault(f"is {value}, which is no {saved.index_of} of the model")
    return value


def _read_tree(saved: Saved, value: Any, context: RecordContext) -> Any:
    if context.checks_trees and not saved.may_be_nan and any(map(_has_nan, _leaves(value))):
        raise context.fault("holds NaN")
    return value


def _check_length(length: int, expected: Size, context: RecordContext) -> None:
    if isinstance(expected, str):
        name, _, more = expected.partition(" + ")
        extra = int(more or 0)
        expected = context.sizes.setdefault(name, length - extra) + extra
    if expected is not None and length != expected:
        raise context.fault(f"has the length {length}, where {expected} is expected")


def _has_nan(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f" and bool(np.isnan(value).any())
    return isinstance(value, float) and value != value


def _leaves(tree: Any) -> Iterator[Any]:
    if not isinstance(tree, dict | list):
        yield tree
        return
    for branch in tree.values() if isinstance(tree, dict) else tree:
        yield from _leaves(branch)
