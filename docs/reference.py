"""The site's Python reference, from the docstrings of the names that docs/api.md makes public."""

import dataclasses
import inspect
import re
from pathlib import Path
from textwrap import dedent, indent
from typing import Literal, get_args, get_origin

from sphinx.ext.napoleon import Config, NumpyDocstring

import overlap

MODULES = [overlap, overlap.response, overlap.feeding, overlap.report]
PUBLIC = {name: f"{module.__name__}.{name}" for module in MODULES for name in module.__all__}
STYLE = Config(
    napoleon_use_param=False,
    napoleon_use_rtype=False,
    napoleon_custom_sections=[("Attributes", "params_style")],
)
INDEX = """\
Python reference
================

Every public function, with its arguments. :doc:`docs/api` groups them by task, and
:doc:`docs/study-file` gives the keys and defaults of the settings.

.. toctree::
   :maxdepth: 1

"""


def public_members() -> dict[type, list[str]]:
    """Return each class that a function returns, with the members in its row of api.md."""
    members = {overlap.Response: ["from_parameters", "predict"]}
    api = (Path(__file__).parent / "api.md").read_text(encoding="utf-8")
    for name, gives in re.findall(r"(?m)^\| `(\w+)\(.*?\| (.*)", api):
        returned = inspect.get_annotations(getattr(overlap, name)).get("return")
        if "as attributes" in gives:
            members[returned] = [field.name for field in dataclasses.fields(returned)]
        elif listed := re.findall(r"`\.(\w+)", gives):
            members[returned] = listed
    return members


def choices(annotation) -> tuple:
    """Return the values of a Literal, also one inside a union."""
    parts = get_args(annotation)
    return parts if get_origin(annotation) is Literal else sum(map(choices, parts), ())


def directive(kind: str, head: str, docstring: str) -> str:
    body = str(NumpyDocstring(docstring, STYLE)).replace(" -- ", " \N{EN DASH} ")
    for name, path in PUBLIC.items():
        body = re.sub(rf"(?<![`:])`{name}`", f":py:func:`~{path}`", body)
    return f".. py:{kind}:: {head}\n\n{indent(body, '   ')}\n\n"


def function(kind: str, name: str, value) -> str:
    """Leave out the annotations, which name internal types, but keep any choices in them."""
    docstring, plain = inspect.getdoc(value), []
    for parameter in inspect.signature(value).parameters.values():
        if parameter.name != "self":
            plain.append(parameter.replace(annotation=parameter.empty))
        if len(allowed := choices(parameter.annotation)) > 1:
            values = ", ".join(map(repr, allowed))
            docstring = re.sub(rf"(?m)^{parameter.name}$", rf"\g<0> : {values}", docstring)
    return directive(kind, f"{name}{inspect.Signature(plain)}", docstring)


def class_entry(cls: type, members: list[str]) -> str:
    """Give only the first line of the class's docstring, as the rest is about its internals."""
    docstring = inspect.getdoc(cls)
    text = directive("class", cls.__name__, docstring.splitlines()[0])
    for name in members:
        member = getattr(cls, name, None)
        if callable(member):
            entry = function("method", name, member)
        elif hasattr(member, "__get__"):
            entry = directive("attribute", name, inspect.getdoc(member) or "")
        else:
            described = re.search(rf"(?m)^{name}\n((    .*\n?)+)", docstring)
            entry = directive("attribute", name, dedent(described[1]) if described else "")
        text += indent(entry, "   ")
    return text


def write(source: Path) -> None:
    classes, pages = public_members(), {}
    for module in MODULES:
        text = f".. py:module:: {module.__name__}\n\n{module.__doc__.splitlines()[0]}\n\n"
        for name in sorted(module.__all__, key=str.lower):
            value = getattr(module, name)
            if inspect.isfunction(value):
                text += function("function", name, value)
            elif inspect.isclass(value) and value in classes:
                text += class_entry(value, classes.pop(value))
            elif inspect.isclass(value):
                text += directive("class", name, inspect.getdoc(value))
        pages[module.__name__] = text
    pages["Returned objects"] = (
        ".. py:currentmodule:: overlap\n\n"
        "Functions return these. Do not import them or make them yourself.\n\n"
    ) + "".join(class_entry(cls, members) for cls, members in classes.items())

    (source / "reference").mkdir()
    index = INDEX
    for title, text in pages.items():
        path = f"reference/{title.lower().replace(' ', '-')}.rst"
        (source / path).write_text(f"{title}\n{'=' * len(title)}\n\n{text}", encoding="utf-8")
        index += f"   {path}\n"
    (source / "reference.rst").write_text(index, encoding="utf-8")
