"""What a site tells the analyst if it cannot answer. No I/O.

A reason goes to the analyst. So it may name what the question names, and never a value or a row.
"""

import re
from collections.abc import Collection

from orthofit.client.inputs.tables.names import quoted
from orthofit.client.studies.protocol.requests import Refusal
from orthofit.common.errors import InputError

# Words of the messages about a site's own table, each with what may be said of that fault.
_FAULTS = {
    r"looks like an identifier|too many for categories|has over [\d,]+ levels": "has too many values for categories",
    r"is not a (number|date|time)|may have the day or|may have decimals|is infinite": "has a value that cannot be read",
    r"is not a finite number|outside the spline": "is not a finite number in some row",
    r"arithmetic on text|holds text, not numbers|values, not numbers": "holds words where the question needs numbers",
    r"must be true or false": "is not a condition",
    r"needs two values|needs a target|is always 1": "does not have the values that this family needs in a target",
    r"is not among the values|is not a level": "lacks a level that the question names, or has one that it leaves out",
}
_IN_A_NETWORK = {
    r",? in a new study": "",
    r",? or (agree on )?a lower --min-cell": "",
    r" or add owners|, or add owners": "",
    r"create a study with": "ask with",
    r"\bowner(?=s?\b(?!-effects|\"))": "site",
    r'^(its table has no column ".*")\.$': r"\1 that questions may read. `orthofit ask columns` lists those.",
}
_UNNAMED = "its table cannot be used for this question"
_STEWARD = "Its steward can read the details with `site log`."


def for_analyst(reason: str) -> str:
    """A refusal's reason without the advice that only a study's owners can follow."""
    for old, new in _IN_A_NETWORK.items():
        reason = re.sub(old, new, reason)
    return reason


def explain(error: InputError, columns: Collection[str], question: str) -> str:
    """The reason for the analyst.

    It names the first of the table's `columns`, or term of the `question`, in the error.
    """
    if isinstance(error, Refusal):
        return error.reason
    text, squeezed = str(error), question.replace(" ", "")
    for name in re.findall(r'"([^"]+)"', text):
        is_term = name.replace(" ", "") in squeezed and any(column in name for column in columns)
        if name in columns or is_term:
            fault = next((words for pattern, words in _FAULTS.items() if re.search(pattern, text)), "cannot be used")
            return f"its {'column' if name in columns else 'term'} {quoted(name)} {fault}. {_STEWARD}"
    return f"{_UNNAMED}. {_STEWARD}"
