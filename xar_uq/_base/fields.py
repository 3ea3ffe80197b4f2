"""Declare which fields of a class are saved in a model's file, and check them as they are read.

A field is saved if its annotation has a `Saved`, which gives its name in the file and its shape::

    class Kernel(NamedTuple):
        weights: Annotated[Array, Saved("weights", "term")]
        constants: Annotated[Array, Saved("time_constants", "term")]

So an attribute can be renamed freely. The type says how the value is written: a number, text, an
array, a list, a dict, another such class, any of those or None, or `Any` for a free tree of them.

`to_record` turns an instance into a *record*: a dict of lists, dicts, arrays and JSON values.
`from_record` turns a record back, and refuses any field whose type or shape is not as declared.
"""

import functools
import types
import typing
from collections.abc import Callable, Iterator, Mapping
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np

from xar_uq._base.errors import quoted_list

Record = dict[str, Any]
Instance = TypeVar("Instance")
Size = int | str | None  # a fixed length, a named length, or any length

_UNIONS = types.UnionType, typing.Union
# For each declared scalar type, the types that a record may hold for it.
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
        The field's key in the record. It is part of the file format.
    *shape : int, str or None
        The length of each list that the value is nested in, and then of each axis of its arrays.
        A name, such as ``"series"`` or ``"series + 1"``, stands for one length throughout the
        record and the records within it. None is any length.
    index_of : str, optional
        For whole numbers that must be valid indices along this named length.
    may_be_nan : bool
        Whether NaN is a valid value. Otherwise it shows that the file is inconsistent.
    """

    def __init__(
        self, name: str, *shape: Size, index_of: str | None = None, may_be_nan: bool = False
    ) -> None:
        self.name = name
        self.shape = shape
        self.index_of = index_of
        self.may_be_nan = may_be_nan


class SavedField(NamedTuple):
    """One saved field of a class."""

    attribute: str  # its name in Python
    saved: Saved  # its name and shape in a file
    kind: Any  # its type: the annotation without the `Saved`


class RecordContext(NamedTuple):
    """Where a value lies in the record that is being read, and the lengths that it must have.

    Attributes
    ----------
    path
        The keys that lead to the value, such as ``group/scalings/0``, for messages.
    sizes
        The named lengths that have been met so far. Reading adds to them.
    checks_trees
        Whether to refuse NaN in fields of the type `Any`. The state of a user's backend is such a
        field, and may hold NaN.
    """

    path: str
    sizes: dict[str, int]
    checks_trees: bool = True

    def within(self, key: object) -> "RecordContext":
        """Make the context of a list's or dict's item, whose new lengths bind no other item."""
        return RecordContext(f"{self.path}/{key}", dict(self.sizes), self.checks_trees)

    def error(self, problem: str) -> ValueError:
        """Build an error that gives the value's path and then the problem, such as "is NaN"."""
        return ValueError(f"{self.path} {problem}")


@functools.cache
def fields_of(kind: Any) -> tuple[SavedField, ...]:
    """List the saved fields of a class, or of a generic with its argument, as ``Memory[Rows]``."""
    plain_class = typing.get_origin(kind) or kind
    if not isinstance(plain_class, type):
        return ()
    if plain_class.__module__ in ("builtins", "numpy", "typing"):
        return ()
    type_variables = getattr(plain_class, "__parameters__", ())
    type_arguments = dict(zip(type_variables, typing.get_args(kind), strict=False))
    fields = []
    for attribute, annotation in typing.get_type_hints(plain_class, include_extras=True).items():
        if typing.get_origin(annotation) is Annotated:
            field_type, saved = typing.get_args(annotation)
            fields.append(SavedField(attribute, saved, type_arguments.get(field_type, field_type)))
    return tuple(fields)


def to_record(instance: Any) -> Record:
    """Convert an instance's saved fields to dicts, lists, arrays and JSON values."""
    kind: Any = type(instance)
    return {
        field.saved.name: _to_plain_data(getattr(instance, field.attribute), field.kind)
        for field in fields_of(kind)
    }


def _to_plain_data(value: Any, kind: Any) -> Any:
    """Convert one field's value for a record, as its declared type ``kind`` directs."""
    if value is None or kind is Any or isinstance(value, np.ndarray):
        return value
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin in _UNIONS:
        return _to_plain_data(value, _saved_alternative(arguments))
    if origin is list:
        return [_to_plain_data(item, arguments[0]) for item in value]
    if origin is dict:
        return {name: _to_plain_data(item, arguments[1]) for name, item in value.items()}
    return kind(value) if kind in _SCALARS else to_record(value)


def _saved_alternative(alternatives: tuple[Any, ...]) -> Any:
    """Pick the type that a file holds of a union: X of ``X | None``, float of ``Array | float``."""
    return next(kind for kind in reversed(alternatives) if kind is not types.NoneType)


def from_record(kind: Callable[..., Instance], record: Any, context: RecordContext) -> Instance:
    """Build an instance of the class ``kind`` from what `to_record` gave.

    Raises
    ------
    ValueError
        If a field is absent, unknown or not as declared. The message gives the field's path.
    """
    readers = _readers_of(kind)
    if not isinstance(record, dict):
        raise context.error("is not a record")
    if record.keys() != readers.keys():
        lacking = readers.keys() - record.keys()
        if lacking:
            raise context.error(f"lacks the field {quoted_list(sorted(lacking))}")
        unknown = record.keys() - readers.keys()
        raise context.error(f"has the unknown field {quoted_list(sorted(unknown))}")
    # The fields share one dict of sizes, so the first to use a named length binds the others.
    path, sizes, checks_trees = context
    values = {
        attribute: read(record[name], RecordContext(f"{path}/{name}", sizes, checks_trees))
        for name, (attribute, read) in readers.items()
    }
    return kind(**values)


# A reader checks one value of a record, and returns what the attribute is to hold. Each `_read_*`
# function below becomes a reader once its leading arguments are bound.
_Reader = Callable[[Any, RecordContext], Any]


@functools.cache
def _readers_of(kind: Any) -> Mapping[str, tuple[str, _Reader]]:
    """Map each saved name of a class to its attribute and its reader.

    The result is cached, since a model may hold thousands of records of one class.
    """
    return {
        field.saved.name: (
            field.attribute,
            _make_reader(field.kind, field.saved, field.saved.shape),
        )
        for field in fields_of(kind)
    }


def _make_reader(kind: Any, saved: Saved, shape: tuple[Size, ...]) -> _Reader:
    """Make the reader for a type. ``shape`` is what enclosing lists leave of the declared shape."""
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if origin in _UNIONS:
        read = _make_reader(_saved_alternative(arguments), saved, shape)
        return functools.partial(_read_optional, read) if types.NoneType in arguments else read
    if origin is list:
        length = shape[0] if shape else None
        return functools.partial(_read_list, length, _make_reader(arguments[0], saved, shape[1:]))
    if origin is dict:
        return functools.partial(_read_dict, _make_reader(arguments[1], saved, shape))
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
    """Read a nested record, which must keep the outer named lengths but cannot add to them."""
    return from_record(kind, value, context._replace(sizes=dict(context.sizes)))


def _read_list(length: Size, read_item: _Reader, value: Any, context: RecordContext) -> list[Any]:
    """Require a list of the declared length, and read each of its items."""
    if not isinstance(value, list):
        raise context.error("is not a list")
    _check_length(len(value), length, context)
    return [read_item(item, context.within(index)) for index, item in enumerate(value)]


def _read_dict(read_item: _Reader, value: Any, context: RecordContext) -> Record:
    if not isinstance(value, dict):
        raise context.error("is not a mapping")
    return {name: read_item(item, context.within(name)) for name, item in value.items()}


def _read_array(saved: Saved, shape: tuple[Size, ...], value: Any, context: RecordContext) -> Any:
    """Require a numeric array of the declared shape, with no NaN unless that is allowed."""
    is_numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
    if not is_numeric or value.ndim != len(shape):
        raise context.error(f"is not an array of numbers with {len(shape)} axes")
    for length, expected in zip(value.shape, shape, strict=True):
        _check_length(length, expected, context)
    if not saved.may_be_nan and _has_nan(value):
        raise context.error("holds NaN")
    return value


def _read_scalar(saved: Saved, kind: type, value: Any, context: RecordContext) -> Any:
    """Require a scalar of the declared type, which is within range if it is an index."""
    if not isinstance(value, _SCALARS[kind]):
        raise context.error(f"is not of the type {kind.__name__}")
    if not saved.may_be_nan and _has_nan(value):
        raise context.error("is NaN")
    if saved.index_of and value not in range(context.sizes[saved.index_of]):
        raise context.error(f"is {value}, which is no {saved.index_of} of the model")
    return value


def _read_tree(saved: Saved, value: Any, context: RecordContext) -> Any:
    """Accept any nesting of dicts and lists, in which only NaN can be refused."""
    if context.checks_trees and not saved.may_be_nan and any(map(_has_nan, _leaves(value))):
        raise context.error("holds NaN")
    return value


def _check_length(length: int, expected: Size, context: RecordContext) -> None:
    """Raise unless a length is as declared. The first use of a named length defines it."""
    if isinstance(expected, str):
        name, _, addend = expected.partition(" + ")
        extra = int(addend or 0)
        expected = context.sizes.setdefault(name, length - extra) + extra
    if expected is not None and length != expected:
        raise context.error(f"has the length {length}, where {expected} is expected")


def _has_nan(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f" and bool(np.isnan(value).any())
    return isinstance(value, float) and value != value


def _leaves(tree: Any) -> Iterator[Any]:
    """Yield every value in nested dicts and lists that is itself neither."""
    if not isinstance(tree, dict | list):
        yield tree
        return
    branches = tree.values() if isinstance(tree, dict) else tree
    for branch in branches:
        yield from _leaves(branch)
