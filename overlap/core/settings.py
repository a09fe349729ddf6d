"""The base of every group of settings, shared by the study file and the Python API."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self

import pydantic

from overlap.core.errors import InputError, prefixed, suggestion, warn

MAX_VALUES = 500_000_000  # in any one array of surfaces, draws or predictions
Positive = Annotated[float, pydantic.Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, pydantic.Field(ge=0, allow_inf_nan=False)]


def _ordered(pair: tuple[Any, Any]) -> tuple[Any, Any]:
    if not pair[0] <= pair[1]:
        raise ValueError("the first number must not exceed the second")
    return pair


_Year = Annotated[int, pydantic.Field(ge=1800, le=2200)]
Years = Annotated[tuple[_Year, _Year], pydantic.AfterValidator(_ordered)]
Span = Annotated[tuple[float, float], pydantic.AfterValidator(_ordered)]


class Settings(pydantic.BaseModel):
    """Frozen, validated settings. A mistake raises `InputError` with the key and the value."""

    model_config = pydantic.ConfigDict(
        extra="forbid", frozen=True, arbitrary_types_allowed=True, ser_json_inf_nan="strings"
    )

    def __init__(self, **values: Any) -> None:
        known = type(self).model_fields
        for key in values.keys() - known.keys():
            raise InputError(f"unknown key '{key}'. {suggestion(key, known)}")
        try:
            super().__init__(**values)
        except pydantic.ValidationError as error:
            raise InputError(_error_message(error.errors(), values)) from None

    @classmethod
    def given(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Return the items of `arguments` that are fields of this class and are not None."""
        return {key: arguments[key] for key in cls.model_fields if arguments.get(key) is not None}

    @classmethod
    def of(cls, values: "Self | Mapping[str, Any] | None", where: str) -> Self:
        """Build settings from a mapping, prefixing any error message with `where`."""
        if isinstance(values, cls):
            return values
        if values is not None and not isinstance(values, Mapping):
            raise InputError(f"{where} is {values!r}. It must be a table of settings.")
        with prefixed(where):
            return cls(**(values or {}))


def warn_unused(settings: Settings, keys: Iterable[str], when: str) -> None:
    """Warn about each of `keys` that was set but has no effect. `when` ends the message.

    This is not an error, because the results are the same without those keys.
    """
    for key in (key for key in keys if key in settings.model_fields_set):
        value, default = getattr(settings, key), type(settings).model_fields[key].default
        # Public functions pass on their integer defaults, which then look as if the user set them.
        is_default = value is None or (isinstance(value, int) and value == default)
        if not is_default:
            warn("no-effect", f"{key} has no effect {when}.")


def _error_message(problems: list[Any], values: Mapping[str, Any]) -> str:
    """Turn pydantic's validation errors into one message that gives the key and the value."""
    problem = max(problems, key=lambda p: p["type"] == "value_error")
    if problem["type"] == "missing" and len(problem["loc"]) == 1:
        return f"the key '{problem['loc'][0]}' is missing. Add it."
    # Follow the location only as far as it names the user's own keys.
    keys, value = [], values
    for part in problem["loc"]:
        if isinstance(value, Mapping) and part in value:
            keys.append(str(part))
            value = value[part]
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError) or not keys:
        return f"{'.'.join(keys)}: {cause}" if keys else str(cause or problem["msg"])
    if problem["type"] in ("too_long", "tuple_type", "missing") and not isinstance(value, Mapping):
        cause = "it must be two numbers in brackets, such as [first, last]"
    rule = str(cause or problem["msg"]).replace("Input should", "it must")
    return f"{'.'.join(keys)} is {value!r:.80}, but {rule[0].lower()}{rule[1:]}."
