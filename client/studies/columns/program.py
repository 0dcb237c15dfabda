"""The steps of a study by columns, as every seat runs them.

Before a message, a seat may do an errand: an upload or a job under its own token. An errand never waits for another
seat, and one that fails ends no study.

    hello    A seat sends its columns' names, whether it holds the target, its --min-cell, and the row transform
             of a test vector of 1,100 rows.
    hashes   It uploads its sorted keyed hashes, and sends only word of that.
    offer    It fetches a bit for each hash, puts the matched rows in the hashes' order, and checks the guards.
             It sends its terms, and the number of columns of each.
    match    It asks its owner to agree to the others' offers. It sends the matched rows' count and digest, its
             number of columns, and the row transform of a test vector of that many rows.
    part     It centres, mixes, masks and uploads its columns, and sends their rank. The target's holder also
             sends the target's scale and sums of squares.
    solve    It has the master join the parts, and the workers compute G = Ã'Ã, Ã'b̃ and the point. It sends its
             coefficients and errors, and its terms of the intercept and of the intercept's error.
    finish   It sends nothing more.

Any seat starts the jobs, and the first request counts. Each seat checks the point against G and Ã'b̃, which also give
the residuals' sum of squares. The seats' shares are put together by exactly rounded sums.

Parts of up to 16 MiB in all go up as one block each. The master cuts them into four blocks, where the usual eight would
double the requests of a round.
"""

from collections.abc import Sequence
from functools import partial

from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.studies.protocol.requests import Nothing, Program, Refusal, finish, share_result

from .joint import Restriction
from .outcome import JointResult
from .part import Uploaded
from .plan import Greeting, Matched, Offer, make_plan, settle_shape
from .site import Hello
from .work import Attempt, SeatWork

_MOST_ATTEMPTS = 5


def study_by_columns(work: SeatWork, owners: Sequence[str], has_offers: bool) -> Program[JointResult]:
    """Invitations of version 2 have no step for offers. Their seats agree to less: the others' columns, not terms."""
    hello = work.site.hello
    greetings = yield from share_result(f"{describe_hello(hello)}; a test of the row transform", Greeting, work.greet)
    plan = make_plan(work.site.invited, owners, greetings)

    yield from share_result("word that the hashes are uploaded", Nothing, work.upload_hashes)
    offers: list[Offer] = []
    if has_offers:
        words = "this seat's terms, and the number of columns of each"
        offers = yield from share_result(words, Offer, partial(work.offer, plan))

    def match() -> Matched:
        if has_offers:
            work.agree_to([(sum(each.terms.values()), list(each.terms)) for each in offers])
        else:
            work.offer(plan)
        return work.match()

    words = "the number of matched rows and a digest of them; the number of columns; a test of the row transform"
    matched = yield from share_result(words, Matched, match)
    work.tell_of_matches(matched[0].rows)
    shape = settle_shape(plan, owners, matched)

    def upload() -> Uploaded:
        work.agree_to([(count, each.hello.columns) for count, each in zip(shape.columns, greetings, strict=True)])
        return work.upload_part(plan, shape)

    words = "word that the part is uploaded, and its rank" + "; the target's spread and scale" * hello.holds_target
    uploads = yield from share_result(words, Uploaded, upload)
    target = uploads[plan.holder - 1].target
    assert target is not None
    if not any(each.rank for each in uploads):
        raise Refusal("no owner has a column that varies on the matched rows, so there is nothing to fit.")

    restrictions: list[Restriction | None] = [None] * len(owners)
    attempt, last = 1, False
    while True:
        words = (
            "this seat's coefficients and errors, their names and levels, and its terms of the intercept and of its "
            "error; or instead, which of its columns are redundant, with their directions under its mask"
        )
        solve = partial(work.solve, plan, shape, uploads, restrictions, attempt, last)
        found = yield from share_result(words, Attempt, solve)
        shares = [each.decoded for each in found if each.decoded]
        if len(shares) == len(owners):
            break
        before, restrictions = restrictions, [each.restriction for each in found]
        attempt += 1
        last = _count_dropped(restrictions) == _count_dropped(before) or attempt == _MOST_ATTEMPTS
    yield from finish()
    return JointResult(plan, shape.rows, target, shares, work.own_reading(plan))


def _count_dropped(restrictions: list[Restriction | None]) -> int:
    return sum(len(each.dropped) for each in restrictions if each)


def describe_hello(hello: Hello) -> str:
    """All the names in a hello, none left out."""
    names = list(dict.fromkeys([*hello.columns, *hello.has]))
    columns = f"the names of the columns {listed(names, len(names))}" if names else "that this seat brings no column"
    return columns + f"; that it holds the target {quoted(hello.target)}" * hello.holds_target
