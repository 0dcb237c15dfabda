"""Whether a site answers a question, and what it tells the analyst if it cannot. No I/O.

A reason goes to the analyst. So it may name what the question names, and never a value or a row.
"""

import re
from collections.abc import Collection

from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.stored.policy import Policy
from orthofit.client.studies.analyses.interface import Concerns
from orthofit.client.studies.protocol.requests import Refusal
from orthofit.common.errors import InputError

# Words of the messages about a site's own table, each with what may be said of that fault.
_FAULTS = {
    r"stands? out from": "has a row that stands out from its others, so the sums could give that person's values away",
    r"looks like an identifier|too many for categories|has over [\d,]+ levels": "has too many different values for categories",
    r"is not a (number|date|time)|may have the day or|may have decimals|is infinite": "has a value that cannot be read",
    r"is not a finite number|outside the spline": "is not a finite number in some row",
    r"arithmetic on text|holds text, not numbers|values, not numbers": "holds words where the question needs numbers",
    r"must be true or false": "is not a condition",
    r"needs two values|needs a target|is always 1": "does not have the values that this family needs in a target",
    r"is not among the values|is not a level": "lacks a level that the question names, or has one that it leaves out",
}
_UNNAMED = "its table cannot be used for this question"
_STEWARD = "Its steward can read the details with `site log`."


def admit(concerns: Concerns, policy: Policy) -> None:
    """Raise unless the site answers such a question by itself."""
    if concerns.free_form:
        raise Refusal(
            f"it answers only plain analyses, and {listed(concerns.free_form, 3)} is free-form. Use columns, "
            "categories, logarithms and cut-offs, or set this model up as a study, in which each owner is asked."
        )
    if concerns.per_site and policy.per_site != "yes":
        raise Refusal(
            "the result would show its own rows and means apart from the others'. Each site's steward can allow that, "
            'with per_site = "yes" in its policy.toml.'
        )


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
