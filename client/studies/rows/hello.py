"""What a seat shows the others of its table, in a study by rows. Each version of the invitation has its own form."""

from collections.abc import Iterator

from orthofit.client.inputs.tables.cells.forms import ColumnKind
from orthofit.client.inputs.tables.names import listed, quoted
from orthofit.client.studies.codings.survey import Coding
from orthofit.common.records import Record


class ColumnHello(Record):
    """A column that the model reads. Its `kind` is None if it has no values here."""

    name: str
    kind: ColumnKind | None
    levels: list[str]
    declared: bool  # as categorical, so that its spellings are not merged


class Hello(Record):
    """`header` has the columns that the model reads or mentions.

    `unknown_drops` are the columns to leave out that this table lacks. `numeric_levels` has the values of each
    expression that C() makes categories of.
    """

    min_cell: int
    header: list[str]
    unknown_drops: list[str]
    columns: list[ColumnHello]
    numeric_levels: dict[str, list[str]]


class GuardedHello(Hello):
    """The hello of version 4. `two_valued` are the products' columns that have at most two values here."""

    two_valued: list[str]


class CodedHello(GuardedHello):
    """The hello from version 5 on.

    `gaps` is empty unless no row is complete here, and then has the columns that most often lack a value. `two_way`
    says that a logistic target has only two values. With `adds_owner`, the column `owner` is not the table's own.
    """

    codings: list[Coding]
    gaps: list[str]
    two_way: bool
    adds_owner: bool


def shown_levels(hello: Hello) -> dict[str, list[str]]:
    columns = [*hello.columns, *(hello.codings if isinstance(hello, CodedHello) else ())]
    return {column.name: column.levels for column in columns if column.levels} | hello.numeric_levels


def _all(texts: list[str]) -> str:
    return listed(texts, len(texts))


def describe_codings(hello: Hello) -> Iterator[str]:
    """All that a hello tells beyond the columns' names, kinds and levels."""
    if isinstance(hello, GuardedHello) and hello.two_valued:
        yield f"that there are at most two different values in {_all(hello.two_valued)}"
    if not isinstance(hello, CodedHello):
        return
    for each in hello.codings:
        if each.labels:
            labels = ", ".join(f"{code} = {quoted(label)}" for code, label in each.labels.items())
            yield f"the labels of {quoted(each.name)}: {labels}"
        elif each.order:
            yield f"the order of the levels of {quoted(each.name)}: {_all(each.order)}"
        if each.pair:
            yield f"the two common values of {quoted(each.name)}: {' and '.join(each.pair)}"
        if each.codes:
            yield f"the common values of {quoted(each.name)}: {', '.join(each.codes)}"
    if varied := [each.name for each in hello.codings if each.varied]:
        yield f"that there are more than two common values in {_all(varied)}"
    if recoded := [each.name for each in hello.codings if each.recoded]:
        yield f"that a dictionary recodes {_all(recoded)}, but not from what"
    if hello.two_way:
        yield "that the target has no more than two values"
    if hello.gaps:
        yield f"that no row can be used, for missing values in {_all(hello.gaps)}"


def describe_hello(hello: Hello) -> str:
    """All the names in a hello, none left out."""
    levels = (f"the levels of {quoted(name)}: {_all(levels)}" for name, levels in shown_levels(hello).items())
    return "; ".join([f"the names and kinds of the columns {_all(hello.header)}", *levels, *describe_codings(hello)])
