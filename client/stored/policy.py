"""A site's policy, a TOML file in its home. It is the steward's to edit, and is read anew for each question."""

import difflib
import tomllib
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, ValidationError

from orthofit.common.errors import InputError
from orthofit.common.records import Record, describe

from .files import read_whole

DEFAULTS = """\
# What this site answers without asking. Edit it at any time: it is read for each question.
version = 1

# The fewest rows that may stand apart from the rest. The strictest site's number holds. 0 turns this site's guards off.
min_cell = 3

# Whether a result may show this site apart from the others, as --owner-effects shows its rows and means.
# Such a question is answered under "yes", and refused under "ask" and "no".
per_site = "ask"
"""


class Policy(Record):
    version: Literal[1] = 1
    min_cell: Annotated[int, Field(ge=0, le=10**9)] = 3
    per_site: Literal["ask", "yes", "no"] = "ask"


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
