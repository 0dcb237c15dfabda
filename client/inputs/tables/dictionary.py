"""A site's dictionary: how to read one table, whose names, codes or units are not those of the model.

It is only data. It has no key that names a file, and its `where` is compiled like a formula's term, without `eval`.
This module also spells the lines that messages advise, so that advice and format cannot drift apart.
"""

import codecs
import datetime
import difflib
import math
import numbers
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from orthofit.common.errors import InputError
from orthofit.common.text import printable

from .names import as_argument, fold, listed, quoted, tidy

VERSION = 1
MAX_BYTES = 2**20
NORMALISATIONS = ("case", "zeros", "separators", "hyphens")

_KEYS = ("version", "where", "columns")
_COLUMN_KEYS = ("from", "missing", "blank", "recode", "scale", "normalise")
_LIST_KEYS = ("missing", "normalise")
_REPEATED = re.compile("Cannot (declare|overwrite|mutate|redefine)|Duplicate")  # as tomllib says it
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,2})?", re.ASCII)


def is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text))


@dataclass(frozen=True)
class ColumnRule:
    """How to read one column. Each field is the key of the same name, but `source` is "from". Values are text.

    `flagged` has those of `missing` that were given with --na, and so outlast the dictionary.
    """

    source: str | None = None
    missing: tuple[str, ...] = ()
    blank: str | None = None
    recode: Mapping[str, str] = field(default_factory=dict)
    scale: float = 1.0
    normalise: tuple[str, ...] = ()
    flagged: tuple[str, ...] = field(default=(), compare=False)

    def with_flags(self, marks: Sequence[str]) -> "ColumnRule":
        return replace(self, missing=tuple(dict.fromkeys([*self.missing, *marks])), flagged=(*self.flagged, *marks))

    @property
    def gives_words(self) -> bool:
        """Whether it puts a word into the column, which then holds categories."""
        if not self.recode:
            return self.blank is not None and not any(map(str.isdecimal, self.blank))
        unlisted = [self.blank] if self.blank and self.blank not in self.recode else []
        return not all(is_number(value) for value in (*self.recode.values(), *unlisted) if value)

    def to_data(self) -> dict[str, Any]:
        """The rule as a dictionary would hold it."""
        values = (self.source, list(self.missing), self.blank, dict(self.recode), self.scale, list(self.normalise))
        return {key: value for key, value in zip(_COLUMN_KEYS, values, strict=True) if value and value != 1}


@dataclass(frozen=True)
class Dictionary:
    """`columns` has a rule under each name that the model uses. `label` names the dictionary in messages."""

    columns: Mapping[str, ColumnRule] = field(default_factory=dict)
    where: str | None = None
    label: str = "the dictionary"


def load_dictionary(source: object) -> Dictionary:
    """From the path of a TOML file, or from a mapping of the same shape."""
    if isinstance(source, Dictionary):
        return source
    if isinstance(source, Mapping):
        return parse_dictionary(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"dictionary must be the path of a TOML file or a dict, not a {type(source).__name__}")
    label = f"the dictionary {printable(Path(source).name)}"
    try:
        with open(os.path.expanduser(source), "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read the dictionary {printable(str(source))}: {cause}") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{label} is over the limit of {MAX_BYTES:,} bytes")
    try:
        is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return parse_dictionary(_read_toml(content.decode("utf-16" if is_wide else "utf-8-sig"), label), label)
    except InputError:
        raise
    except UnicodeDecodeError:
        raise InputError(f"{label} is not UTF-8 text. Save it as that") from None
    except RecursionError:
        raise InputError(f"{label} is nested too deeply") from None
    except ValueError as error:
        if _REPEATED.match(str(error)):
            advice = "A heading or a key stands twice. Put all of a column's keys under one heading, once each"
        else:
            advice = 'Words need straight quotes, as in "M", and each ? must be filled in'
        raise InputError(f"{label} is not valid TOML: {error}. {advice}") from None


def _read_toml(text: str, label: str) -> dict[str, Any]:
    """TOML forbids a line `columns.sex.recode = ...` beside a heading [columns.sex], but messages advise such lines.

    So if the text is refused, those above the first heading are read one by one, and added to the rest.
    """
    with suppress(tomllib.TOMLDecodeError):
        return tomllib.loads(text)
    lines, advised = text.replace("\r\n", "\n").split("\n"), []
    for number, line in enumerate(lines):
        if line.lstrip().startswith("["):
            break
        if line.lstrip().startswith("columns."):
            with suppress(tomllib.TOMLDecodeError):
                advised.append(tomllib.loads(line))
                lines[number] = ""
    data = tomllib.loads("\n".join(lines))
    for each in advised:
        _merge(data, each, (), label)
    return data


def _merge(data: dict[str, Any], more: Mapping[str, Any], path: tuple[str, ...], label: str) -> None:
    """`path` has the keys that lead to both. Two recodes are not merged, as one may be meant to follow the other."""
    for key, value in more.items():
        old = data.setdefault(key, value)
        if old == value:
            continue
        if len(path) < 2 and isinstance(old, dict) and isinstance(value, dict):
            _merge(old, value, (*path, key), label)
        elif key in _LIST_KEYS:
            data[key] = [item for each in (old, value) for item in (each if isinstance(each, list) else [each])]
        else:
            advice = ", which leads from the file's own values straight to the final ones" * (key == "recode")
            raise InputError(f"{label} gives {'.'.join(map(_key, (*path, key)))} twice. Make them one line{advice}")


def parse_dictionary(data: Mapping[Any, Any], label: str = "the dictionary") -> Dictionary:
    if data.get("version", VERSION) != VERSION:
        raise InputError(f"{label} is not of version {VERSION}, which is the one that this orthofit reads")
    _check_keys(data, _KEYS, label)
    where, columns = data.get("where"), data.get("columns", {})
    if not isinstance(where, str | None):
        raise InputError(f'{label}: where must be text, such as "year == 2023"')
    if not isinstance(columns, Mapping):
        raise InputError(f"{label}: columns must hold a table for each column, such as [columns.sex]")
    rules = {tidy(str(name)): _rule(each, f"{label}, column {quoted(str(name))}") for name, each in columns.items()}
    if len(rules) < len(columns) or "" in rules:
        raise InputError(f"{label} has a column twice, or one with no name")
    return Dictionary(rules, where, label)


def _check_keys(data: Mapping[Any, Any], known: Sequence[str], place: str) -> None:
    for key in (key for key in data if key not in known):
        if key in _KEYS:
            advice = f"A line that begins with {key} must stand above the first [heading]"
        elif close := difflib.get_close_matches(fold(str(key)), known, n=1):
            advice = f"Did you mean {quoted(close[0])}?"
        elif isinstance(data[key], Mapping) and known is _KEYS:
            advice = f"For a column, write [columns.{_key(str(key))}]"
        elif isinstance(data[key], Mapping):
            advice = "A column's name needs quotes if it has a dot"
        else:
            advice = f"The keys are {listed(known)}"
        raise InputError(f"{place} has an unknown key {quoted(str(key))}. {advice}")


def _rule(data: object, place: str) -> ColumnRule:
    if not isinstance(data, Mapping):
        raise InputError(f"{place} must be a table with some of the keys {listed(_COLUMN_KEYS)}")
    _check_keys(data, _COLUMN_KEYS, place)
    scale, pairs = data.get("scale", 1), data.get("recode", {})
    if not (isinstance(scale, numbers.Real) and is_number(str(scale)) and 1e-99 <= abs(float(str(scale))) <= 1e99):
        raise InputError(f"{place}: scale must be a number other than 0, such as 38.67")
    if not isinstance(pairs, Mapping) or ("recode" in data and not pairs):
        raise InputError(f'{place}: recode must be a table such as {{ 1 = "M", 2 = "F" }}')
    rule = ColumnRule(
        source=None if data.get("from") is None else _text(data["from"], f"{place}: from"),
        missing=_texts(data.get("missing", ()), f"{place}: missing"),
        blank=None if data.get("blank") is None else _text(data["blank"], f"{place}: blank") or None,
        recode=dict(_pairs(pairs, f"{place}: recode")),
        scale=float(scale),
        normalise=_texts(data.get("normalise", ()), f"{place}: normalise"),
    )
    _check_keys(dict.fromkeys(rule.normalise), NORMALISATIONS, f"{place}: normalise")
    for value in (value for value in rule.missing if rule.recode.get(value)):
        raise InputError(f"{place}: {quoted(value)} is both missing and recoded")
    if rule.scale != 1 and rule.gives_words:
        raise InputError(f"{place}: scale is for numbers, but the column is given words")
    return rule


def _text(value: object, place: str) -> str:
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, numbers.Real) and not (isinstance(value, numbers.Integral) or math.isfinite(value)):
        return str(value)
    if not isinstance(value, str | numbers.Real | datetime.date | datetime.time):
        raise InputError(f"{place} takes words and numbers, not a {type(value).__name__}")
    return tidy(str(value))


def _texts(values: object, place: str) -> tuple[str, ...]:
    return tuple(_text(each, place) for each in (values if isinstance(values, list | tuple | set) else [values]))


def _pairs(pairs: Mapping[Any, Any], place: str) -> Iterator[tuple[str, str]]:
    """TOML reads the key of `1.5 = "x"` as two keys, one inside the other."""
    for key, value in pairs.items():
        inner = {f"{key}.{rest}": each for rest, each in value.items()} if isinstance(value, Mapping) else {key: value}
        yield from ((_text(old, place), "" if new is None else _text(new, place)) for old, new in inner.items())


def _key(text: str) -> str:
    return text if re.fullmatch(r"[A-Za-z0-9_-]+", text) else _string(text)


def _string(text: str) -> str:
    escaped = ("\\" * (each in '"\\') + each if each.isprintable() else f"\\U{ord(each):08X}" for each in text)
    return f'"{"".join(escaped)}"'


def _value(value: object) -> str:
    """None is what the user has to fill in. Until then the line is refused."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(old)} = {_value(new)}" for old, new in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if not isinstance(value, str):
        return "?"
    return value if re.fullmatch(r"-?(0|[1-9][0-9]{0,14})(\.[0-9]+)?", value) else _string(value)


def rule_line(column: str, key: str, value: object) -> str:
    """A whole line of a dictionary, in back quotes, for a message. `value` is text, or a list or mapping of texts."""
    return f"`columns.{_key(column)}.{key} = {_value(value)}`"


def _assignment(name: str, value: str) -> str:
    """NAME=VALUE as it would follow a flag in a shell."""
    is_plain = re.fullmatch(r"\w[\w.-]*", name) and re.fullmatch(r"[\w.+-]+", value)
    return f"{name}={value}" if is_plain else as_argument(f"{name}={value}")


def ways_to_mark(column: str, *tokens: str) -> str:
    """The two ways of marking values as missing in one column alone."""
    flags = " ".join(f"--na {_assignment(column, token)}" for token in tokens)
    return f"{flags}, or a --dictionary with the line {rule_line(column, 'missing', list(tokens))}"


def advise_missing(column: str, *tokens: str) -> str:
    return f"give {ways_to_mark(column, *tokens)}"


# The flags of `ways_to_mark`, if they stand before it, and the mention of a dictionary that is not for every owner.
_FOR_THIS_TABLE = re.compile(r'(?:(?:--na (?:"[^`]*?"|[^\s"]+) ?)+, or )?(?<!every owner needs )\b[Aa] --dictionary\b')


def for_one_site(message: str, site: str, dictionary: Dictionary | None) -> str:
    """A message about one site's table, for a rehearsal. There --na and a bare --dictionary would reach all sites.

    `dictionary` is the one that the site has already.
    """
    advised, count = _FOR_THIS_TABLE.subn(lambda _: f"--dictionary {_assignment(site, 'FILE')}", message)
    if count and dictionary:
        return f"{advised.removesuffix('.')}. FILE must also have the lines of {dictionary.label}"
    return advised
