"""The objects in one of R's files, as the package rdata parses them. Functions and promises stay inert lists of parts.

Only rdata's parser is used. Its conversion to pandas loses labels and time classes, and fails on a whole workspace if
it cannot convert one object.
"""

import contextlib
import warnings
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from orthofit.client.inputs.tables.table import Floats

from .arrays import to_series

_LATIN1, _UTF8 = 4, 8  # flags of a string
_TYPES = {"LGL": "logical", "INT": "integer", "REAL": "double", "STR": "character", "VEC": "list", "CPLX": "complex"}
_OTHER_TYPES = {"CLO": "function", "ENV": "environment", "PROM": "promise", "LANG": "call", "NILVALUE": "NULL"}
_COMPACT_TYPES = {"compact_intseq": "integer", "compact_realseq": "double", "deferred_string": "character"}


class RFile:
    """A parsed file. `root` is the object of an .rds file, or the list of a workspace's objects.

    `encoding` is for strings that do not say which they have. `guessed` is the first that had to be taken as cp1252.
    """

    def __init__(self, content: bytes, encoding: str | None) -> None:
        from rdata.parser import parse_data

        with warnings.catch_warnings(action="ignore"):
            # rdata's own expansion of compact vectors gets falling sequences and missing values wrong.
            parsed = parse_data(content, expand_altrep=False)
        self._encodings = [name for name in (encoding, parsed.extra.encoding, "utf-8") if name]
        self.guessed: str | None = None
        self.root = RObject(parsed.object, self)

    def text(self, string: Any) -> str | None:
        content: bytes | None = string.value
        if content is None or content.isascii():
            return None if content is None else content.decode()
        if string.info.gp & (_UTF8 | _LATIN1):
            return content.decode("utf-8" if string.info.gp & _UTF8 else "cp1252", "backslashreplace")
        for encoding in self._encodings:
            with contextlib.suppress(UnicodeError, LookupError):
                return content.decode(encoding)
        guess = content.decode("cp1252", "backslashreplace")
        self.guessed = self.guessed or guess
        return guess


class RObject:
    """One object. `type` is what R's typeof() calls it.

    R stores some vectors in a compact form, such as 1:n, or wrapped with a note that they are sorted. They look like
    any other here.
    """

    def __init__(self, node: Any, file: RFile) -> None:
        self._file, self._compact = file, ""
        node = node.referenced_object or node
        self._attributes = node.attributes
        if node.info.type.name == "ALTREP":
            self._attributes = node.value[2]
        while node.info.type.name == "ALTREP" and not self._compact:
            description, state, _ = node.value
            form = self._symbol(description.value[0])
            node, self._compact = (state.value[0], "") if form.startswith("wrap_") else (state, form)
        self._node = node
        if self._compact:
            self.type = _COMPACT_TYPES.get(self._compact, self._compact)
        else:
            self.type = (_TYPES | _OTHER_TYPES).get(node.info.type.name, node.info.type.name.lower())

    def _symbol(self, node: Any) -> str:
        return self._file.text((node.referenced_object or node).value) or ""

    def _pairs(self, node: Any) -> Iterator[tuple[str, "RObject"]]:
        while node is not None and node.info.type.name == "LIST":
            yield self._symbol(node.tag), RObject(node.value[0], self._file)
            node = node.value[1]

    def members(self) -> dict[str, "RObject"]:
        """A workspace's objects by name."""
        return dict(self._pairs(self._node))

    @cached_property
    def attributes(self) -> dict[str, "RObject"]:
        return dict(self._pairs(self._attributes))

    def words(self, attribute: str) -> list[str]:
        """An attribute that holds text, such as "names" or "class". It is empty if there is none."""
        found = self.attributes.get(attribute)
        return [text or "" for text in found.values()] if found and found.type == "character" else []

    def items(self) -> list["RObject"]:
        """The elements of a list."""
        return [RObject(node, self._file) for node in self._node.value]

    @property
    def is_vector(self) -> bool:
        """Whether `values` can give it."""
        return self.type in ("logical", "integer", "double", "character")

    @property
    def length(self) -> int:
        """The number of values in a vector."""
        if self._compact == "deferred_string":
            return RObject(self._node.value[0], self._file).length
        return int(self._node.value[0]) if self._compact else len(self._node.value)

    def values(self, start: int = 0, stop: int | None = None) -> pl.Series:
        """A vector's values, or some of them, with null for NA. Among doubles, NA is a NaN."""
        stop = self.length if stop is None else stop
        if self._compact == "deferred_string":
            numbers, penalty = (RObject(node, self._file) for node in self._node.value)
            spell = str if numbers.type == "integer" else _Spelling(penalty.values()[0])
            texts = [None if each is None else spell(each) for each in numbers.values(start, stop)]
            return pl.Series(texts, dtype=pl.String)
        if self._compact:
            _, first, step = self._node.value
            return pl.Series(first + step * np.arange(start, stop)).cast(pl.Int32 if self.type == "integer" else float)
        if self.type == "character":
            return pl.Series(list(map(self._file.text, self._node.value[start:stop])), dtype=pl.String)
        return to_series(self._node.value[start:stop])

    def numbers(self, start: int = 0, stop: int | None = None) -> Floats:
        """The same as float64, with NaN for NA."""
        return self.values(start, stop).cast(pl.Float64).to_numpy()


class _Spelling:
    """A double as R's as.character() writes it: 15 digits, in the shorter notation, given the option `scipen`."""

    def __init__(self, scipen: int) -> None:
        self._scipen = scipen

    def __call__(self, number: float) -> str | None:
        if not np.isfinite(number):
            return None if np.isnan(number) else f"{number}".title()
        rounded = float(f"{number:.15g}") + 0.0
        fixed, scientific = np.format_float_positional(rounded, trim="-"), np.format_float_scientific(rounded, trim="-")
        return fixed if len(fixed) <= len(scientific) + self._scipen else scientific
