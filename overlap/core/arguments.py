"""Checking a public function's arguments against its signature."""

import inspect
import os
import typing
from collections.abc import Callable, Iterable, Mapping
from functools import cache, wraps
from numbers import Integral, Real
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, cast

from overlap.core.errors import InputError, suggestion
from overlap.core.settings import Settings

Function = TypeVar("Function", bound=Callable[..., Any])
_WORDS = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "True or False",
    Path: "a path",
    NoneType: "None",
}


def public(
    *settings: type[Settings], ignoring: Iterable[str] = ()
) -> Callable[[Function], Function]:
    """Decorate a function to raise `InputError` for an unknown keyword or a wrong type.

    Arguments that are fields of the `settings` classes are left for those classes to check.
    Keywords in `ignoring` are dropped.
    """
    exempt = {key for kind in settings for key in kind.model_fields}

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        hints = cache(lambda: typing.get_type_hints(function))

        @wraps(function)
        def checked(*values: Any, **keywords: Any) -> Any:
            keywords = {key: value for key, value in keywords.items() if key not in ignoring}
            known = signature.parameters.keys() - {"self"}
            for key in keywords.keys() - known:
                raise InputError(f"unknown key '{key}'. {suggestion(key, sorted(known))}")
            for name, value in signature.bind(*values, **keywords).arguments.items():
                if name not in exempt and not _fits(value, hint := hints().get(name, Any)):
                    raise InputError(
                        f"{function.__name__}: {name} is of type {type(value).__name__}, but must "
                        f"be {_described(hint)}."
                    )
            return function(*values, **keywords)

        return cast(Function, checked)

    return decorate


def _union_members(hint: Any) -> tuple[Any, ...]:
    union = typing.get_origin(hint) in (Union, UnionType)
    return typing.get_args(hint) if union else (hint,)


def _fits(value: Any, hint: Any) -> bool:
    """Return whether `value` matches a type hint, leniently.

    An array can stand for a number, a Series for a mapping, and a number (such as a year) for text.
    """
    if set(_union_members(hint)) - {NoneType} == {str} and isinstance(value, Real | None):
        return True
    return any(_is_a(value, choice) for choice in _union_members(hint))


def _is_a(value: Any, hint: Any) -> bool:
    kind = typing.get_origin(hint) or hint
    array = hasattr(value, "__array__") and not isinstance(value, str)
    if kind is Literal:
        return any(_is_a(value, type(choice)) for choice in typing.get_args(hint))
    if kind is Any or not isinstance(kind, type) or getattr(kind, "_is_protocol", False):
        return True
    if kind is bool:
        return array or isinstance(value, Integral | None)
    if kind is int:
        return isinstance(value, Integral) or (array and not isinstance(value, Real))
    if kind is float:
        return array or isinstance(value, Real | list | tuple)
    if kind is Path:
        return isinstance(value, os.PathLike)
    if issubclass(kind, Mapping):
        return hasattr(value, "items") or isinstance(value, Settings)
    if kind.__module__ in ("builtins", "collections.abc") and kind is not str:
        return isinstance(value, Iterable if issubclass(kind, Iterable) else kind)
    return isinstance(value, kind)


def _described(hint: Any) -> str:
    """Describe a type hint in words, for an error message."""

    def one(choice: Any) -> str:
        kind = typing.get_origin(choice) or choice
        if kind is Literal:
            return " or ".join(map(repr, typing.get_args(choice)))
        if kind in _WORDS:
            return _WORDS[kind]
        if kind.__module__ in ("builtins", "collections.abc") and issubclass(kind, Iterable):
            return "a mapping" if issubclass(kind, Mapping) else "a list"
        return getattr(kind, "described_as", f"a {kind.__name__}")

    return " or ".join(dict.fromkeys(map(one, _union_members(hint))))
