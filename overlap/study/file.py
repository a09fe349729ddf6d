"""Read the study file, with hints for common mistakes. Each stage declares its own sections."""

import re
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import pydantic

from overlap.core.errors import InputError, existing, prefixed, suggestion
from overlap.core.settings import Settings
from overlap.tables.files import decode

SPATIAL = ("survey", "density")  # the sections that give a study its maps
T = TypeVar("T")
S = TypeVar("S", bound=Settings)
Keys = dict[str, Any]
# A reader takes a section's values (None if it is absent), its name for messages, and the study.
Reader = Callable[[Any, str, "Study"], T]
_HINTS = {
    r"\\": "A backslash starts an escape. Write paths with forward slashes.",
    "[\u201c\u201d\u2018\u2019\u201e]": "Use straight quotes, not curly ones.",
    r"[=\[,]\s*(TRUE|True|T|FALSE|False|F)\s*($|[,\]}#])": "Write true and false in lower case.",
    r"=\s*-?\d+,\d+\s*($|[,}#])": "Write decimals with a point, as in 1.98, and no other marks.",
    r"[=\[,]\s*-?\.\d": "Write a digit before the point, as in 0.5.",
    r"=\s*\d+\s*:\s*\d+": "Write a range as [first, last].",
    r"\b(c|list)\(": "Write a list in square brackets, as in [1, 3].",
    r"<-": "Write = in place of <-.",
    r"[=\[,]\s*(NA|NULL|None)\s*($|[,\]}#])": "Leave out a key that has no value.",
    r"[=\[,]\s*Inf\b": "Write inf in lower case.",
}


@dataclass(frozen=True, eq=False)
class Section(Generic[T]):
    """A section of the study file. ``study[section]`` returns the section as parsed by `read`.

    A study that has this section must also have at least one of the sections in `needs`. `layout`
    turns the parsed value back into keys, defaults included, for run.json.
    """

    name: str
    read: Reader[T]
    needs: Sequence[str] = ()
    layout: Callable[[Any, "Study"], Any] = lambda value, _: value


class _TopKeys(Settings):
    title: str = "Prey availability"
    """The title of the report."""
    credit: str = ""
    """Replaces the line of credit under figures.

    Default: that of the data.
    """
    seed: int = pydantic.Field(default=1, ge=0, lt=2**63)
    """The seed of every random number. 0 or more."""


class Study:
    """A study's settings. Each section is parsed when it is first asked for.

    Every input file becomes a `Path`, which is how a run finds the files to hash.
    """

    def __init__(
        self, raw: Mapping[str, Any], folder: Path, sections: Sequence[Section[Any]]
    ) -> None:
        top, self.raw = split(raw, "", _TopKeys.model_fields, [s.name for s in sections])
        self._top, self.folder, self._sections = _TopKeys(**top), folder, sections
        self.title, self.credit, self.seed = self._top.title, self._top.credit, self._top.seed
        self._values: dict[str, Any] = {}
        tables = {name: keys_of(values, name) for name, values in self.raw.items()}
        self.present = {name for name, table in tables.items() if table}
        if self.raw.get("density") is not None:  # an empty [density] then reports its missing keys
            self.present.add("density")
        self._check_sections()

    def _check_sections(self) -> None:
        if not self.has(*SPATIAL, "response"):
            raise InputError(
                "there is nothing to do. Add a [survey] with its files, a [density], or a "
                "[response]."
            )
        if self.present.issuperset(SPATIAL):
            raise InputError("a [density] takes the place of a [survey]. Keep one of them.")
        for section in self._sections:
            if section.name in self.present and section.needs and not self.has(*section.needs):
                wanted = " or ".join(f"[{other}]" for other in section.needs)
                raise InputError(
                    f"[{section.name}] needs a {wanted} section. Add that, or remove this one."
                )
        names = [name.casefold() for s in ("prey", "predators") for name in self.raw.get(s) or ()]
        for name in (name for name in names if names.count(name) > 1 or not name.strip()):
            raise InputError(
                f"'{name}' cannot name a prey or predator: each needs a name of its own, whatever "
                "its case."
            )

    def has(self, *names: str) -> bool:
        """Whether the file has any of these sections."""
        return not self.present.isdisjoint(names)

    def __getitem__(self, section: Section[T]) -> T:
        if section.name not in self._values:
            self._values[section.name] = section.read(
                self.raw.get(section.name), section.name, self
            )
        return self._values[section.name]

    def needed(self, section: Section[T | None]) -> T:
        """Return an optional section that the caller knows to be present."""
        value = self[section]
        assert value is not None
        return value

    def located(self, keys: Keys, *paths: str, unless: Collection[str] = ()) -> Keys:
        """Return `keys`, with those named in `paths` resolved from the study's folder.

        Values in `unless` are keywords, not paths, and are left as they are.
        """
        return keys | {
            key: self.folder / value
            for key in paths
            if isinstance(value := keys.get(key), str | Path) and value not in unless
        }

    def settings(self) -> Keys:
        """Return all settings, defaults included, laid out as in a study file.

        If the study lacks a survey or a density, that and the sections that need it are left out.
        """
        settings = dict(self._top)
        for section in self._sections:
            sources = set(SPATIAL) & {section.name, *section.needs}
            if not sources or self.has(*sources):
                settings[section.name] = section.layout(self[section], self)
        return settings


def load_study(
    source: str | Path | Mapping[str, Any],
    sections: Sequence[Section[Any]],
    draws: int | None = None,
) -> Study:
    """Read and validate every section. `draws` replaces the number under [uncertainty]."""
    if isinstance(source, Mapping):
        raw, path = source, None
    else:
        raw = read_toml(path := existing(source))
    with prefixed(str(path)) if path else nullcontext():
        study = Study(raw, path.parent if path else Path(), sections)
        if draws is not None:
            study.raw["uncertainty"] = {**(study.raw.get("uncertainty") or {}), "draws": draws}
        study.settings()
    return study


def keys_of(values: Any, where: str) -> Keys:
    """Return a TOML table as a dict, which is empty if the table is absent."""
    if values is None:
        return {}
    if not isinstance(values, Mapping) or not all(isinstance(key, str) for key in values):
        raise InputError(f"{where} is {values!r:.80}. It must be a table of settings.")
    return dict(values)


def split(values: Any, where: str, *groups: Collection[str]) -> list[Keys]:
    """Split a table into one dict for each group of known keys, and refuse unknown keys."""
    keys, known = keys_of(values, where or "the study"), [key for group in groups for key in group]
    for key in keys.keys() - set(known):
        raise InputError(f"{where}: unknown key '{key}'. {suggestion(key, known)}".lstrip(": "))
    return [{key: value for key, value in keys.items() if key in group} for group in groups]


def required(keys: Keys, where: str, key: str) -> Any:
    if key not in keys:
        raise InputError(f"{where}: the key '{key}' is missing. Add it.")
    return keys[key]


def table_of(kind: type[S], *paths: str, unless: Collection[str] = ()) -> Reader[S]:
    """Return a reader that parses a table into `kind`. `paths` are the keys that name files."""

    def read(values: Any, where: str, study: Study) -> S:
        return kind.of(study.located(keys_of(values, where), *paths, unless=unless), where)

    return read


def each(read: Reader[T]) -> Reader[dict[str, T]]:
    """Return a reader that applies `read` to each named table, such as [areas.NAME]."""

    def read_all(values: Any, where: str, study: Study) -> dict[str, T]:
        tables = keys_of(values, where).items()
        return {name: read(table, f"{where}.{name}", study) for name, table in tables}

    return read_all


def optional(read: Reader[T]) -> Reader[T | None]:
    """Wrap `read` so that an absent section gives None instead of its defaults."""
    return lambda values, where, study: None if values is None else read(values, where, study)


def read_toml(path: Path) -> dict[str, Any]:
    text = decode(path.read_bytes(), str(path))
    text.report_guess()
    try:
        return tomllib.loads(text.body)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. {_hint(text.body, error)}") from None


def _hint(body: str, error: Exception) -> str:
    """Guess the mistake from the line that failed to parse, and return advice on it."""
    if re.search("twice|overwrite|Duplicate", str(error)):
        return "Each key and section may stand only once."
    lines = body.rstrip("\n").split("\n")
    place = re.search(r"at line (\d+)", str(error))
    line = lines[min(int(place[1]), len(lines)) - 1 if place else -1]
    # Ignore quoted text, unless it is in double quotes and holds a backslash.
    bare = re.sub(r"\"[^\"\\]*\"|'[^']*'", '""', line)
    hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, bare))
    return f"{next(hints, 'Put text in straight quotes.')} The line is: {line.strip():.80}"
