"""Why a question is held, in words for a steward. The analyst is told none of them."""

from collections.abc import Callable, Iterable

from orthofit.client.inputs.tables.names import listed

from .overlaps import Finding

MOST_REFUSALS = 10  # in a day

# Each reason has a key. A steward's approval is of the keys that were shown, so a new reason holds the question again.
Reasons = dict[str, str]

EVERY_QUESTION = {"ask": 'Your policy says answer = "ask", so every question waits for you.'}
PER_SITE = {
    "per site": "The answer would show your site's results apart from the other sites', and your policy says "
    'per_site = "ask".'
}
UNREADABLE = {
    "unreadable": "Your site cannot tell for certain which people its filter chooses, so it cannot compare it with the "
    "earlier questions. Refuse it unless the filter is plainly harmless."
}
_LEDGER_ADVICE = (
    "If you have a newer backup, stop the site and put it back first. If you approve, your site goes on, and copies "
    "from the other sites what it needs to compare new questions with the earlier ones."
)
_COMPARING = "Whoever compares the two answers could learn those people's values."


def free_form(pieces: list[str]) -> Reasons:
    return {
        "free-form": (
            f"It uses {listed(pieces, 5)}, which goes beyond ordinary columns, categories, logarithms and cut-offs. "
            "Such a term can be built to pick one person out, in ways that no automatic check can see. Approve it "
            "only if you understand why the analysis needs it."
        )
    }


def many_refusals(analyst: str) -> Reasons:
    return {
        "refusals": (
            f"{MOST_REFUSALS} or more of {analyst}'s questions were refused or held in the last day for coming too "
            "close to single people. Each such reply tells a little, so all of this analyst's questions now wait for "
            "you."
        )
    }


def outlier(warning: str) -> Reasons:
    return {"outlier": f"One of your people is unlike the others in this analysis: {warning}"}


def ledger_fault(fault: str) -> Reasons:
    return {"ledger": f"Your site's record cannot be relied on: {fault}. {_LEDGER_ADVICE}"}


def ledger_behind(missing: int) -> Reasons:
    return ledger_fault(f"it is older than the other sites', and lacks {missing:,} of the questions that they answered")


def _sentences(finding: Finding, min_cell: int, about: Callable[[int], str]) -> str:
    few = f"fewer than {min_cell} people"
    other = "It also" if finding.number is None else f"Question {finding.number}{about(finding.number)}"
    if finding.kind == "filter":
        return (
            f"The condition {finding.own} in its filter makes a difference for {few}. Whoever also has the answer "
            "without that condition could learn their values."
        )
    if finding.kind == "cut":
        return (
            f"It divides {finding.own}. {other} divided {finding.earlier}. Together these cut-offs set {few} apart. "
            f"{_COMPARING}"
        )
    both = f"It uses {finding.own}. {other} use{'s' if finding.number is None else 'd'} {finding.earlier}."
    if finding.kind == "rest":
        return f"{both} Together these are everybody, but for {few}. Whoever knows the totals could learn their values."
    cause = ", who lack a value that one of the two needs" * (finding.kind == "missing")
    return f"{both} Those differ by {few}{cause}. {_COMPARING}"


def small_groups(findings: Iterable[Finding], min_cell: int, about: Callable[[int], str]) -> Reasons:
    """One reason for each earlier question. `about` gives a few words on one of those."""
    reasons: Reasons = {}
    for each in sorted(findings, key=lambda each: each.kind == "rest"):
        key = "filter" if each.kind == "filter" else f"{'missing' if each.kind == 'missing' else 'near'} {each.number}"
        if key not in reasons:
            reasons[key] = _sentences(each, min_cell, about)
    return reasons
