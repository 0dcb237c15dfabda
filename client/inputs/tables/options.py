"""What the user says about a table and about the model to build from it."""

import codecs
import numbers
from dataclasses import dataclass

from orthofit.common.errors import InputError

from .dictionary import Dictionary
from .names import quoted, tidy

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


@dataclass(frozen=True)
class ReadOptions:
    """How to read a table. Each field is the flag of the same name; None means detect it."""

    na: tuple[str, ...] = ()
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    date_order: str | None = None
    header_row: int | None = None
    categorical: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    dictionary: Dictionary | None = None

    def __post_init__(self) -> None:
        for name in ("delimiter", "decimal", "encoding", "sheet", "date_order"):
            if not isinstance(value := getattr(self, name), str | None):
                raise InputError(f"{name} must be text, not {type(value).__name__}")
        if not isinstance(self.header_row, numbers.Integral | None):
            raise InputError(f"header_row must be a whole number, not {self.header_row!r}")
        for token in self.keep:
            if token in self.na or not token.strip():
                raise InputError(
                    f"--keep cannot take {quoted(token)}, which is {'given to --na' * (token in self.na) or 'blank'}"
                )
        if len(set(map(tidy, self.columns))) < len(self.columns):
            raise InputError("--columns has a name twice")
        if self.decimal not in (None, ".", ","):
            raise InputError(f'--decimal must be "." or ",", not "{self.decimal}"')
        if self.date_order not in (None, "dmy", "mdy"):
            raise InputError(f'--date-order must be dmy or mdy, not "{self.date_order}"')
        if self.header_row is not None and self.header_row < 1:
            raise InputError(f"--header-row counts from 1, so it cannot be {self.header_row}")
        separator = self.separator
        if separator is not None and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n'):
            raise InputError(f'--delimiter must be one ASCII character, tab or space, not "{self.delimiter}"')
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f'--encoding "{self.encoding}" is not a text encoding. Try utf-8, utf-16 or cp1252'
                ) from None

    @property
    def separator(self) -> str | None:
        """The character that `delimiter` spells."""
        return None if self.delimiter is None else _DELIMITER_NAMES.get(self.delimiter, self.delimiter)


@dataclass(frozen=True)
class ModelSpec:
    """The model to fit. Each field is the flag of the same name.

    `target` may be None when the formula has a left side.
    """

    target: str | None = None
    features: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    formula: str | None = None
    intercept: bool = True
    weights: str | None = None
    family: str = "gaussian"
    ridge: float | str = 0.0
    robust: bool = False
    errors: str | None = None
    cluster: tuple[str, ...] = ()
    offset: str | None = None
    lasso: float | str | None = None
    l1_ratio: float | None = None
    where: str | None = None
    event: str | None = None


DETECT = ReadOptions()
