"""A paper's first table: its numbers, and how it reads."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

from .comparisons import Comparison, compare
from .formats import Shown
from .frames import make_frame
from .sheets import Cell, Row, Sheet, decimals_for, rounded, rounded_p

_ALL = "all"
_QUARTILES = ("q1", "median", "q3")


@dataclass(frozen=True, repr=False)
class Description(Shown):
    """What `ask describe` gives. None stands for a number that is hidden or has no meaning.

    Attributes:
        groups: For "all" and for each group, its `rows` and its `columns`. A column has `n` and `missing`, and then
            either `mean`, `sd` and three `quartiles`, or the `counts` of its levels.
        tests: For each column, the `test` between the groups with its `statistic`, `df` and `p_value`, and the
            standardised difference `smd`.
        by, where: As they were asked.
        notes: What was joined or left out, and why.
        number: The question's.
    """

    groups: dict[str, dict[str, Any]]
    tests: dict[str, Comparison]
    by: str | None
    where: str | None
    notes: list[str]
    number: int

    @classmethod
    def of(
        cls,
        groups: dict[str, Any],
        compared: Sequence[str],
        by: str | None,
        where: str | None,
        notes: list[str],
        number: int,
    ) -> Self:
        """The tests are between the groups that are `compared`."""
        tests = {
            name: compare([groups[each]["columns"][name] for each in compared]) for name in groups[_ALL]["columns"]
        }
        return cls(
            groups, {name: each for name, each in tests.items() if each and name != by}, by, where, notes, number
        )

    def _rows(self, name: str) -> Iterator[Row]:
        summaries, test = [each["columns"][name] for each in self.groups.values()], self.tests.get(name)
        verdict: list[Cell] = [rounded_p(test["p_value"]), rounded(test["smd"], 3)] if test else []
        if "counts" in summaries[0]:
            yield Row(f"{name}, n (%)", [*[""] * len(summaries), *verdict])
            for level in summaries[0]["counts"]:
                yield Row(level, [_count(each["counts"].get(level), each["n"]) for each in summaries], 1)
        else:
            decimals = decimals_for(summaries[0]["sd"], 3)
            yield Row(f"{name}, mean (SD)", [*(_mean(each, decimals) for each in summaries), *verdict])
            if quartiles := [value for each in summaries for value in each["quartiles"] or ()]:
                decimals = next(
                    (each for each in range(decimals) if all(round(q, each) == q for q in quartiles)), decimals
                )
                yield Row("median [Q1, Q3]", [_median(each["quartiles"], decimals) for each in summaries], 1)
        if summaries[0]["missing"]:
            yield Row("(missing)", [f"{each['missing']:,}" for each in summaries], 1)

    def sheet(self) -> Sheet:
        title = "Description" + f" by {self.by}" * bool(self.by) + f", where {self.where}" * bool(self.where)
        head = [
            "Characteristic",
            *("Overall" if name == _ALL else name for name in self.groups),
            *["P", "SMD"] * bool(self.tests),
        ]
        rows = [Row("n", [f"{each['rows']:,}" for each in self.groups.values()])]
        rows += [row for name in self.groups[_ALL]["columns"] for row in self._rows(name)]
        kinds = " or ".join(dict.fromkeys(each["test"] for each in self.tests.values()))
        legend = "Percentages are of the rows that have a value. " * any(row.name.endswith("(%)") for row in rows)
        legend += f"P is from {kinds}, and SMD is the standardised mean difference." * bool(kinds)
        return Sheet(title, head, rows, [*filter(None, [legend.strip()]), *self.notes])

    def to_frame(self) -> Any:
        """The unrounded numbers as a pandas frame, with a row for each group, column and level."""
        rows = []
        for group, described in self.groups.items():
            for name, each in described["columns"].items():
                test = self.tests.get(name, {}) if group == _ALL else {}
                shared = {"group": group, "column": name, "n": each["n"], "missing": each["missing"]}
                shared |= {"p_value": test.get("p_value"), "smd": test.get("smd")}
                measures = {key: each.get(key) for key in ("mean", "sd")}
                measures |= dict(zip(_QUARTILES, each.get("quartiles") or (), strict=False))
                levels = [
                    {"level": level, "count": count, "percent": 100 * count / each["n"] if each["n"] else None}
                    for level, count in each.get("counts", {}).items()
                ]
                rows += [shared | own for own in levels or [measures]]
        names = [
            "group",
            "column",
            "level",
            "n",
            "missing",
            "count",
            "percent",
            "mean",
            "sd",
            *_QUARTILES,
            "p_value",
            "smd",
        ]
        return make_frame(rows, columns=names)


def _count(count: int | None, rows: int) -> str:
    return "" if count is None or not rows else f"{count:,} ({100 * count / rows:.1f})"


def _mean(summary: dict[str, Any], decimals: int) -> str:
    return "" if summary["sd"] is None else f"{rounded(summary['mean'], decimals)} ({rounded(summary['sd'], decimals)})"


def _median(quartiles: list[float] | None, decimals: int) -> str:
    return "{1} [{0}, {2}]".format(*(rounded(each, decimals) for each in quartiles)) if quartiles else ""
