"""Model formulas. They are parsed into plain data and never evaluated."""

import ast
import math
import warnings
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from overlap.core.errors import InputError, suggestion

MAX_CHARACTERS = 2000
MAX_TERMS = 40
MAX_COEFFICIENTS = 2500
MAX_MODES = 1000
DEFAULT_MODES = 300
_KINDS = {"s": "spline", "te": "spline", "f": "factor", "re": "random", "l": "linear"}
_TRANSFORMS = ("log", "sqrt")
_DEFAULT_K = {1: 10, 2: 10, 3: 5, 4: 4}  # by the number of variables in a smooth


@dataclass(frozen=True)
class Variable:
    """A data column, optionally transformed to log(column + shift) or sqrt(column + shift)."""

    name: str
    transform: str = ""
    shift: float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if not self.transform:
            return values
        with np.errstate(all="ignore"):
            return (np.log if self.transform == "log" else np.sqrt)(values + self.shift)

    def __str__(self) -> str:
        name = self.name if self.name.isidentifier() else repr(self.name)
        inner = f"{name} + {self.shift:g}" if self.shift else name
        return f"{self.transform}({inner})" if self.transform else inner


@dataclass(frozen=True)
class Margin:
    """One variable's marginal basis in a term. `k` is the number of basis functions of a spline."""

    variable: Variable
    kind: Literal["spline", "linear", "factor", "random"]
    k: int = 0

    @property
    def numeric(self) -> bool:
        return self.kind in ("spline", "linear")


@dataclass(frozen=True)
class Term:
    """A model term: the tensor product of its margins."""

    label: str
    margins: tuple[Margin, ...]


@dataclass(frozen=True)
class Field:
    """A random field on `k` spatial modes, with one copy for each combination of levels of `by`.

    With `slope`, the field multiplies the year, and so gives each place a trend of its own.
    """

    label: str
    k: int
    by: tuple[str, ...]
    correlated: bool
    slope: bool = False

    @property
    def role(self) -> Literal["trend", "lasting", "season", "period"]:
        """Whether it is a slope, time-invariant ("lasting"), seasonal, or new in each period."""
        if self.slope:
            return "trend"
        if "year" in self.by:
            return "period"
        return "season" if self.by else "lasting"


@dataclass(frozen=True)
class Formula:
    """A parsed formula. `fields` are ordered by role: "trend", "lasting", "season", "period"."""

    text: str
    terms: tuple[Term, ...]
    offsets: tuple[Variable, ...]
    fields: tuple[Field, ...]

    @property
    def margins(self) -> list[Margin]:
        return [margin for term in self.terms for margin in term.margins]

    @property
    def names(self) -> list[str]:
        """The columns that the terms use, then those that only the fields and offsets use."""
        names = [margin.variable.name for margin in self.margins]
        for field in self.fields:
            names += ["x", "y", *field.by, *["year"] * field.slope]
        return list(dict.fromkeys(names + [variable.name for variable in self.offsets]))

    @property
    def field_times(self) -> tuple[str, ...]:
        """The time columns by which the fields vary, such as ("year", "quarter")."""
        return times_of(self.fields)


def times_of(fields: tuple[Field, ...]) -> tuple[str, ...]:
    """Return the time columns by which some of `fields`, in their order, vary."""
    by = fields[-1].by if fields else ()
    return ("year", *by) if fields and fields[0].slope and "year" not in by else by


def parse_formula(text: str) -> Formula:
    """Parse a sum of terms.

    >>> [term.label for term in parse_formula("te(x, y, k=8) + log(depth) + f(year)").terms]
    ['te(x, y, k=8)', 'log(depth)', 'f(year)']
    """
    if len(text) > MAX_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {MAX_CHARACTERS:,}. Shorten "
            "it."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            node = ast.parse(" ".join(text.split()).lstrip("~ "), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"The formula {text!r} cannot be read. Write the right-hand side only, as a sum such "
            "as te(x, y, k=10) + s(log(depth)) + f(year)."
        ) from None
    parts: list[ast.expr] = []
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        parts.insert(0, node.right)
        node = node.left
    parts.insert(0, node)
    if len(parts) > MAX_TERMS:
        raise InputError(
            f"The formula has {len(parts)} terms; the limit is {MAX_TERMS}. Drop some."
        )
    terms, offsets, fields = [], [], []
    try:
        for part in parts:
            if isinstance(part, ast.Call) and _function(part) == "offset":
                if len(part.args) != 1 or part.keywords:
                    raise InputError("offset takes one variable, as in offset(log(effort)).")
                offsets.append(_variable(part.args[0]))
            elif isinstance(part, ast.Call) and _function(part) == "field":
                fields.append(_field(part))
            elif not (isinstance(part, ast.Constant) and part.value == 1):
                terms.append(_term(part))
        nested = _nested(fields)
    except InputError as error:
        raise InputError(f"In the formula {text!r}: {error}") from None
    except RecursionError:
        raise InputError(f"The formula {text!r:.80} is nested too deeply. Simplify it.") from None
    if len({term.margins for term in terms}) < len(terms):
        raise InputError(f"The formula {text!r} has the same term twice. Remove one.")
    return Formula(text, tuple(terms), tuple(offsets), nested)


def _function(node: ast.Call) -> str:
    return node.func.id if isinstance(node.func, ast.Name) else ast.unparse(node.func)


def _term(node: ast.expr) -> Term:
    label = ast.unparse(node)
    if not isinstance(node, ast.Call) or _function(node) in _TRANSFORMS:
        return Term(label, (Margin(_variable(node), "linear"),))
    name = _function(node)
    if name not in _KINDS:
        known = [*_KINDS, *_TRANSFORMS, "offset", "field"]
        hint = "Use f(name)." if name in ("factor", "as.factor") else suggestion(name, known)
        raise InputError(f"'{name}' is not a kind of term. {hint}")
    options = _options(node, ["k", "by"] if _KINDS[name] == "spline" else ["by"])
    count = len(node.args)
    if not 1 <= count <= 4 or (name in ("s", "l") and count > 1):
        raise InputError(
            f"{label} has {count} variables. s and l take one; for a smooth of two to four, write "
            "te(x, y)."
        )
    sizes = [0] * count
    if _KINDS[name] == "spline":
        sizes = _sizes(options["k"], count) if "k" in options else [_DEFAULT_K[count]] * count
    margins = [
        Margin(_variable(argument), _KINDS[name], k)  # type: ignore[arg-type]
        for argument, k in zip(node.args, sizes, strict=True)
    ]
    if "by" in options:
        margins.append(Margin(_variable(options["by"]), "factor"))
    if any(margin.variable.transform and not margin.numeric for margin in margins):
        raise InputError(f"{label} transforms a factor. Give the column's name alone.")
    check_size(math.prod(max(k, 1) for k in sizes), label)
    return Term(label, tuple(margins))


def _options(node: ast.Call, allowed: list[str]) -> dict[str | None, ast.expr]:
    options = {keyword.arg: keyword.value for keyword in node.keywords}
    for option in options.keys() - set(allowed):
        hint = (
            "For a random effect write re(name)." if option == "bs" else suggestion(option, allowed)
        )
        raise InputError(f"{_function(node)}() has no option '{option}'. {hint}")
    return options


def _field(node: ast.Call) -> Field:
    label, options = ast.unparse(node), _options(node, ["k", "by", "correlated", "slope"])
    if [ast.unparse(argument) for argument in node.args] != ["x", "y"]:
        raise InputError(f"{label} must lie over x and y, as in field(x, y, by=year).")
    k = _sizes(options["k"], 1)[0] if "k" in options else DEFAULT_MODES
    if k > MAX_MODES:
        raise InputError(f"{label} has {k:,} modes; the limit is {MAX_MODES:,}. Lower k.")
    by = {str(_variable(item)) for item in _items(options["by"], 1)} if "by" in options else set()
    seasons = by - {"year"}
    if len(seasons) > 1 or not seasons <= {"quarter", "season"}:
        raise InputError(
            f"{label} can vary only in time. Write by=year, by=quarter or by=[year, quarter]."
        )
    flag = ast.unparse(options["correlated"]).lower() if "correlated" in options else "false"
    if flag not in ("true", "false"):
        raise InputError(f"correlated is {flag}. It must be true or false.")
    if flag == "true" and "year" not in by:
        raise InputError(f"{label} has no successive periods to correlate. Add year to by.")
    if "slope" in options and (by or _variable(options["slope"]) != Variable("year")):
        raise InputError(f"{label} can have a slope in year alone. Write field(x, y, slope=year).")
    return Field(label, k, (*sorted(by - seasons), *seasons), flag == "true", "slope" in options)


def _nested(fields: list[Field]) -> tuple[Field, ...]:
    """Sort the fields from coarsest to finest in time, and check that their `by` are nested."""
    ordered = sorted(fields, key=lambda f: (not f.slope, f.role == "period", len(f.by)))
    for outer, inner in pairwise(ordered):
        if outer.role == inner.role:
            raise InputError(f"{outer.label} and {inner.label} do one job. Remove one.")
        if not set(outer.by) <= set(inner.by):
            raise InputError(
                f"beside {outer.label}, write by=[year, {outer.by[0]}] in {inner.label}."
            )
    return tuple(ordered)


def check_size(coefficients: int, label: str) -> None:
    if coefficients > MAX_COEFFICIENTS:
        raise InputError(
            f"{label} needs {coefficients:,} coefficients; the limit is {MAX_COEFFICIENTS:,}. "
            "Lower k, or use factors with fewer levels."
        )


def _items(node: ast.expr, count: int) -> list[ast.expr]:
    """Return the items of a Python or R list, or a single value repeated `count` times."""
    if isinstance(node, ast.Call) and _function(node) == "c":
        return node.args
    return node.elts if isinstance(node, ast.List | ast.Tuple) else [node] * count


def _sizes(node: ast.expr, count: int) -> list[int]:
    """Parse the option `k` into a basis size for each of `count` variables."""
    items = _items(node, count)
    sizes = [n.value for n in items if isinstance(n, ast.Constant) and type(n.value) is int]
    if not len(sizes) == len(items) == count or min(sizes) < 3:
        raise InputError(
            f"k is {ast.unparse(node)}. It must be a whole number from 3 up, or one for each "
            "variable."
        )
    return sizes


def _variable(node: ast.expr) -> Variable:
    match node:
        case ast.Name(id=name) | ast.Constant(value=str(name)):
            return Variable(name)
        case ast.Call(func=ast.Name(id=("log" | "sqrt") as transform), args=[inner], keywords=[]):
            shift = 0.0
            match inner:
                case ast.BinOp(op=ast.Add(), right=ast.Constant(value=int(c) | float(c))) if (
                    c < 1e99
                ):
                    inner, shift = inner.left, float(c)
            if not isinstance(inner, ast.Call):
                return Variable(_variable(inner).name, transform, shift)
    raise InputError(
        f"'{ast.unparse(node)}' is not a variable. Use a column's name, log(name), sqrt(name) or "
        "log(name + 1), and join terms with +."
    )
