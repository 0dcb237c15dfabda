"""Checks on the values that a caller passes, with messages that name the argument."""

import numbers
from collections.abc import Mapping, Sized
from typing import Any

from orthofit.common import limits
from orthofit.common.errors import InputError


def check_choice(name: str, value: object, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def as_flag(name: str, value: Any) -> bool:
    """Any text, "False" too, would count as true."""
    if isinstance(value, Sized):
        raise InputError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def check_count(name: str, value: object, most: int, meaning: str | None = None) -> None:
    """Allow None, or a whole number from 1 to `most`. `meaning` says where that bound comes from."""
    if value is not None and not (isinstance(value, numbers.Integral) and 1 <= int(value) <= most):
        bound = f"{meaning} ({most})" if meaning and most < limits.MAX_BLOCKS else meaning or most
        raise InputError(f"{name} must be a whole number from 1 to {bound}, not {value!r}")


def check_positive(name: str, value: object, below: float) -> None:
    """Allow None, or a number between 0 and `below`."""
    if value is not None and not (isinstance(value, numbers.Real) and 0 < float(value) < below):
        raise InputError(f"{name} must be a number above 0 and below {below:g}, not {value!r}")


def require_same_labels(objects: Mapping[str, Any]) -> None:
    """Rows are paired by position, which would be wrong for pandas objects that label them differently."""
    labelled = [(name, each.index) for name, each in objects.items() if hasattr(getattr(each, "index", None), "equals")]
    for name, index in labelled[1:]:
        first, wanted = labelled[0]
        if len(index) == len(wanted) and not index.equals(wanted):
            raise InputError(
                f"the indexes of {first} and {name} differ, so their rows may not belong together. Align them, as in "
                f".loc[index], or pass {name} without its index, by .to_numpy()"
            )


def check_timeout(timeout: object) -> None:
    if timeout is not None and not (isinstance(timeout, int | float) and timeout >= 0):
        raise InputError(f"--timeout must be a number of seconds, 0 or more, not {timeout!r}")
