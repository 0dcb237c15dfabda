"""A site's policy, a TOML file in its home. It is the steward's to edit, and is read anew for each question."""

import difflib
import tomllib
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from orthofit.common.errors import InputError
from orthofit.common.records import Record, describe

from .files import read_whole

PerSite = Literal["ask", "yes", "no"]

DEFAULTS = """\
# What this site answers without asking you. Edit it at any time: it is read for each question.
# Where the sites' policies differ, the strictest holds. If this file cannot be read, the site answers nothing.
version = 1

# The fewest people that may stand apart from the rest, in one question or between two. 0 turns this site's guards off.
min_cell = 3

# "plain": answer ordinary questions at once, and hold the others for you. "ask": hold every question for you.
answer = "plain"

# Whether an answer may show this site's results apart from the other sites'. "ask" holds such a question for you,
# "yes" answers it, and "no" leaves this site's own results out.
per_site = "ask"

# Two questions can differ by a few people who lack a value that one of them needs. "note" answers, and writes that
# into the log. "hold" holds the second question for you.
missing = "note"

# Columns that no question may read or list, as in ["postcode", "birth_date"].
hide = []

# Columns that look like identifiers are hidden too. If one is none, name it here.
show = []
"""


class Policy(Record):
    version: Literal[1] = 1
    min_cell: Annotated[int, Field(ge=0, le=10**9)] = 3
    answer: Literal["plain", "ask"] = "plain"
    per_site: PerSite = "ask"
    missing: Literal["note", "hold"] = "note"
    hide: list[str] = Field(default_factory=list)
    show: list[str] = Field(default_factory=list)


def load_policy(path: Path) -> Policy:
    try:
        content = tomllib.loads(read_whole(path, "a policy", 2**20).decode("utf-8-sig"))
        for key in content.keys() - Policy.model_fields.keys():
            close = difflib.get_close_matches(key, Policy.model_fields, n=1)
            advice = f'Did you mean "{close[0]}"?' if close else f"Its keys are {', '.join(Policy.model_fields)}"
            raise InputError(f"{path} has an unknown key {key[:80]!r}. {advice}")
        return Policy.model_validate(content)
    except ValidationError as error:
        raise InputError(f"{path} is not valid ({describe(error)})") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
