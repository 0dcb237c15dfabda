"""The parts of the OpenAPI description that belong to no single route: its introduction, and those of its groups."""

INTRODUCTION = """\
The master stores encoded blocks and runs jobs on them. It also passes sealed messages between a study's seats and
between a network's members. It never sees a key, a raw row or a name.

Control messages are JSON, of at most 1 MiB. Blocks, points and gradients are msgpack, in which an array is a map of
`shape` and `data`, the little-endian float64 values in row-major order. A request with `wait` is a long poll, which
lasts at most 60 s and is cut to the master's `--poll-timeout`.

Every reply of the master's own has the header `X-Orthofit`, which tells it from a proxy's. A refusal is `{"detail":
"the cause"}`, with one of these statuses:

- 401: The request has no valid token.
- 403: The token is for another role, seat or member, or the worker has been expelled.
- 404: There is no such thing, or the worker has no lease on it.
- 405: The route has no such method.
- 409: The request does not fit the present state.
- 410: The master has forgotten this worker, which should join again.
- 413: The request is past a limit.
- 422: The JSON or msgpack is malformed, or some other value is out of its range.
- 424: The object store does not have the block that was to be accepted.
- 500: An unforeseen error has occurred, and the master's log has the cause.
- 502: The object store does not serve the master just now. Repeat the request.
- 503: The master is stopping, or has no room for a large body just now. Repeat the request.
- 507: The master's disk is full or failing, a record in its database is damaged, or the object store refuses it.
"""

_STUDIES = """\
For a study, the master is a mailbox. It stores one sealed message for each step and seat, both numbered from 1, and
cannot read any. It knows a seat by its number and the SHA-256 of its token.

A token that is none of the study's seats' gets 401. A seat's token gets 403 if it posts for another seat or leaves its
study's routes, and 404 once the study is gone. The owner's and the workers' tokens get 403 on every route below
`/v1/studies/{study}/`.

A master without tokens checks seats' tokens too, and under `/v1/studies/{study}` takes any token for a seat's. But
there a request with no token acts as the owner, so anyone can see a study's state or delete it.
"""

_STUDIES_BY_COLUMNS = """\
These routes take any seat's token, and each is safe to repeat. Once any seat posts an ending, the study's data sets and
jobs are deleted, and making more is a 409.

The owner's token can list, cancel and delete those data sets and jobs. It sees their shapes, states, rounds and times,
but no value that is computed from their blocks, so every `error` is null. It gets 403 if it fetches a result, writes to
such a data set, starts a job on one, or makes a new id of their form.
"""

_NETWORKS = """\
For a network too, the master is a mailbox. It knows a member by its number and the SHA-256 of its token, and cannot
read a key, a question or an answer. Members are numbered from 1, the sites first, and so are questions. The master
keeps a question until every site has answered and its analyst has received the outcome, or until its analyst cancels
it. Only the count in `asked` remains.

Each attempt at a question has a study. The master makes it when it first hands that attempt to a site, unless some site
has refused by then. Each site's own token opens the seat of its number, on the routes for a study's status and steps.
The study's other routes are a 403, and so is the owner's token. The study is not listed, and does not expire. The
master deletes it once every site has answered or paused. A refusal deletes it at once, which ends the other sites'
polls with 404, unless the study is itself `refused` and so tells them why.

A used invitation gets 401, as does a token that is none of the network's. An unused invitation gets 403 on any route
but its own member's joining. A member's token gets 403 if it acts for another role or member, or on an owner's or a
worker's route, and 404 once the network is gone. The owner's and the workers' tokens get 403 on every route below
`/v1/networks/{network}/`.

A master without tokens checks members' tokens too, and under `/v1/networks/{network}` takes any token for a member's or
an invitation's. But there a request with no token acts as the owner, so anyone can see a network's state or delete it.
"""

GROUPS = [
    {"name": "data sets", "description": "An owner's encoded rows, cut into blocks."},
    {"name": "jobs", "description": "The computations that workers do on a data set."},
    {"name": "work", "description": "The routes by which a worker takes tasks and answers them."},
    {"name": "studies", "description": _STUDIES},
    {"name": "studies by columns", "description": _STUDIES_BY_COLUMNS},
    {"name": "networks", "description": _NETWORKS},
    {"name": "operations", "description": "These routes need no token."},
]
