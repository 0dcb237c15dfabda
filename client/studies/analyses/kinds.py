"""The analyses that a question can ask for."""

from typing import Any

from pydantic import ValidationError

from orthofit.client.inputs.tables.names import quoted
from orthofit.common.errors import InputError
from orthofit.common.records import describe

from .describe import Describe
from .interface import Analysis
from .listing import Listing
from .per_site import PerSite
from .regression import Regression
from .survival import Survival

KINDS: dict[str, type[Analysis[Any, Any]]] = {
    each.kind: each for each in (Listing, Describe, Survival, PerSite, Regression)
}


def find_analysis(kind: str, request: dict[str, Any]) -> Analysis[Any, Any]:
    if kind not in KINDS:
        raise InputError(f"this release of orthofit has no analysis {quoted(kind)}. Upgrade it")
    try:
        return KINDS[kind].from_request(request)
    except ValidationError as error:
        raise InputError(f"this release of orthofit cannot read the question ({describe(error)})") from None
