"""Typed keys: how a dataclass field says what it accepts, and how a TOML table is checked against it."""

import dataclasses
import difflib
import math
import re
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Flag, auto
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

from sannbf_hpc.errors import InputError
from sannbf_hpc.text import parse_number, read_text

T = TypeVar("T")
Check = Callable[[Any], Any]
"""Returns the value in its one spelling, or raises ValueError with what is wanted."""


class Role(Flag):
    """What a campaign key changes. Labels, resuming, `estimate` and `[[stage]]` all go by this."""

    NONE = 0
    SYSTEM = auto()  # the Hamiltonian, whose identity a folder checks
    MOLECULE = auto()  # and means nothing for an FCIDUMP
    START = auto()  # what comes before the first optimization, so a stored network cannot go on with it
    SPIN_FUNCTION = auto()
    DMRG = auto()
    STATE = auto()  # which state is trained: no checkpoint that differs in it can be continued
    FIXED_AUTO = auto()  # and its "auto" stays what it first became, which `AnsatzChoices` has under the same name
    TRAINING = auto()  # how the state is trained: a checkpoint can be continued with another value
    LENGTH = auto()  # and only for how long
    CHAINS = auto()  # Metropolis chains alone, so to set it is to ask for them
    MEASURING = auto()  # the final estimate
    EXCITED = auto()  # which states are wanted
    JOB = auto()  # no result, but where and how a job runs or reports
    PER_STAGE = auto()  # a [[stage]] may set it
    NAMED_ENTRIES = auto()  # it may be a table whose keys the user names, in a letter case that is kept


def key(default: Any, check: Check, doc: str, example: Any = None, role: Role = Role.NONE) -> Any:
    """Declare a key.

    Args:
        default: None is "auto", or unset where there is an `example`. A key whose default depends on anything else
            must have None, or its being set could not be told.
        check: What it accepts.
        doc: Its line in the template and in the manual.
        example: A value to show.
        role: What it changes.
    """
    return dataclasses.field(default=default, metadata={"check": check, "doc": doc, "example": example, "role": role})


def keys_with(schema: Any, roles: Role) -> list[str]:
    """Return the dotted keys that have any of these roles."""
    return [dotted for dotted, field in walk(schema) if field.metadata["role"] & roles]


def summary_of(schema: Any, roles: Role) -> str:
    """Return the keys that have any of these roles as words for a message, with `table.*` for a whole table."""
    own = keys_with(schema, roles)
    partly = {dotted.partition(".")[0] for dotted, _ in walk(schema) if dotted not in own}
    tables = (dotted.partition(".")[0] for dotted in own)
    words = (key if table in partly or table == key else f"{table}.*" for key, table in zip(own, tables, strict=True))
    return ", ".join(dict.fromkeys(words))


def number(lowest: float = -math.inf, highest: float = math.inf, above: bool = False) -> Check:
    def check(value: Any) -> float:
        value = parse_number(value.strip()) if isinstance(value, str) else value
        if isinstance(value, bool) or not isinstance(value, Real) or not -1e300 < value < 1e300:  # type: ignore[operator]
            raise ValueError("must be a number")
        value = float(value)
        if value < lowest or (above and value == lowest):
            raise ValueError(f"must be {'above' if above else 'at least'} {lowest:g}")
        if value > highest:
            raise ValueError(f"must be at most {highest:,.10g}")
        return value

    return check


def whole(lowest: int, highest: int = 10**12) -> Check:
    def check(value: Any) -> int:
        real = number(lowest, highest)(value)
        if not real.is_integer():
            raise ValueError("must be a whole number")
        return value if isinstance(value, int) else int(real)

    return check


def choice(*options: str, **spellings: str) -> Check:
    def plain(word: str) -> str:
        return re.sub(r"[-_\s]", "", word.lower())

    known = {plain(word): option for word, option in [*zip(options, options, strict=True), *spellings.items()]}

    def check(value: Any) -> str:
        if not isinstance(value, str) or plain(value) not in known:
            raise ValueError("must be one of " + ", ".join(f'"{option}"' for option in options))
        return known[plain(value)]

    return check


def listed(each: Check, may_be_empty: bool = True) -> Check:
    def check(value: Any) -> tuple:
        if isinstance(value, str):
            value = [word.strip() for word in value.strip("[]").split(",") if word.strip()]
        values = value if isinstance(value, list | tuple) else [value]
        if not values and not may_be_empty:
            raise ValueError("must not be empty")
        return tuple(dict.fromkeys(each(item) for item in values))

    return check


def text(value: Any) -> str:
    value = str(value) if isinstance(value, Path) else value
    if not isinstance(value, str) or not value.strip() or "\0" in value:
        raise ValueError("must be text in quotes")
    return value.strip()


def flag(value: Any) -> bool:
    if str(value).lower() not in ("true", "false"):
        raise ValueError("must be true or false")
    return str(value).lower() == "true"


def duration(value: Any) -> float:
    """Seconds, from a number or from Slurm's [days-]hours:minutes:seconds."""
    if isinstance(value, str) and (parts := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", value.strip())):
        value = sum(int(part or 0) * unit for part, unit in zip(parts.groups(), (86400, 3600, 60, 1), strict=True))
    elif hasattr(value, "hour") and not hasattr(value, "day"):  # TOML reads 01:30:00 as a time of day
        value = 3600 * value.hour + 60 * value.minute + value.second
    try:
        return number(0, above=True)(value)
    except ValueError:
        raise ValueError('must be a number of seconds above 0, or "hours:minutes:seconds"') from None


@dataclass(frozen=True)
class Origin:
    """Where values came from, for messages: a file with its text, or the command line."""

    name: str
    content: str = ""

    def error(self, dotted: str, cause: str) -> InputError:
        last = re.escape(dotted.rpartition(".")[2])
        pattern = re.compile(rf"^[ \t]*(\[+\s*|[\w.]*\.)?{last}\s*[=\].]", re.IGNORECASE | re.MULTILINE)
        found = [match.start() for match in pattern.finditer(self.content)]
        line = f", line {self.content.count(chr(10), 0, found[0]) + 1}" if len(found) == 1 else ""
        return InputError(f"{self.name}{line}: {cause}")


def read_toml(path: Path) -> tuple[dict[str, Any], Origin]:
    content = read_text(path, limit=2**24)
    try:
        return tomllib.loads(content), Origin(str(path), content)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        line = re.search(r"line (\d+)", str(error))
        shown = content.split("\n")[int(line[1]) - 1].strip()[:80] if line else ""
        raise InputError(
            f"{path}{', ' + line[0] if line else ''}: not valid TOML: {error}{': ' + shown if shown else ''}\n"
            "Text needs straight quotes (\"...\" or '...'), and numbers are written like 0.5 or 1e-3."
        ) from None


def walk(schema: Any, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field]]:
    """Every key of a dataclass and of the tables in it, by dotted name."""
    for field in dataclasses.fields(schema):
        if dataclasses.is_dataclass(field.default):
            yield from walk(field.default, f"{prefix}{field.name}.")
        elif field.metadata:
            yield prefix + field.name, field


def checked_values(schema: Any, table: dict[str, Any], origin: Origin, prefix: str = "") -> dict[str, Any]:
    """The table as {dotted key: value}, with every key known and every value in range."""
    fields, values = dict(walk(schema)), dict[str, Any]()
    for name, value in table.items():
        dotted = prefix + name.strip().lower().replace("-", "_")
        is_table = any(known.startswith(dotted + ".") for known in fields)
        if dotted in fields:
            found = {dotted: _checked(fields[dotted], dotted, value, origin)}
        elif is_table and isinstance(value, dict):
            found = checked_values(schema, value, origin, dotted + ".")
        elif is_table:
            raise origin.error(dotted, f"`{dotted}` is a table: write [{dotted}] once, with its keys below it.")
        else:
            raise origin.error(dotted, f"unknown key `{dotted}`. Did you mean `{_nearest(dotted, fields)}`?")
        for twice in found.keys() & values.keys():
            raise origin.error(twice, f"`{twice}` is given twice.")
        values.update(found)
    return values


def with_values(settings: T, values: dict[str, Any]) -> T:
    """A copy of nested frozen dataclasses with dotted keys replaced."""
    result: Any = settings
    for dotted, value in values.items():
        name, _, rest = dotted.partition(".")
        result = dataclasses.replace(
            result, **{name: with_values(getattr(result, name), {rest: value}) if rest else value}
        )
    return result


def value_at(settings: Any, dotted: str) -> Any:
    for name in dotted.split("."):
        settings = getattr(settings, name)
    return settings


def _checked(field: dataclasses.Field, dotted: str, value: Any, origin: Origin) -> Any:
    if field.default is None and (value is None or (isinstance(value, str) and value.lower() == "auto")):
        return None
    try:
        return field.metadata["check"](value)
    except ValueError as error:
        raise origin.error(dotted, f"`{dotted}` {error}, not {repr(value)[:60]}.") from None


def _nearest(dotted: str, known: dict[str, Any]) -> str:
    def closeness(name: str) -> float:
        pairs = ((dotted, name), (dotted.rpartition(".")[2], name.rpartition(".")[2]))
        return sum(difflib.SequenceMatcher(None, *pair).ratio() for pair in pairs)

    return max([*known, *(name.partition(".")[0] for name in known)], key=closeness)
