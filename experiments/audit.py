"""An audit of --hide all and --hide model: can anyone tell from the blocks alone what kind of table they came from?

If the row transform were uniformly random, the blocks of every table would be a uniformly random frame times some
matrix. So each statistic here is measured against that one case, in standard errors. Each is also run on a transform
with too few passes, which it has to catch, or its silence on the real one would mean nothing.

The auditor knows all that a master could: every block, the number of rows, and how `mix` cuts them into panels.
"""

import csv
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, get_args

import numpy as np
from scipy import stats

from orthofit.client import encode
from orthofit.client.encoding.keystream import Keystream
from orthofit.client.encoding.transforms import Mix
from orthofit.client.encoding.transforms.butterflies import GROUP
from orthofit.common.blocks import Array

from . import column_audit

ROW_COUNTS = (30_000, 250_000, 1_000_000, 4_000_000)
FINDING = 5.0  # standard errors
WEAK_PASSES = (1, 2)
Mode = Literal["all", "model"]

_COLUMNS = 10  # the target included, and the intercept not
_HASHED_COLUMNS = 8
_ICA_STEPS = 25
_BLOCKS = (8, 1024)
_AXES = column_audit.sparse_axes.__name__


# Tables


def rare_categories(rng: np.random.Generator, rows: int) -> Array:
    """Five categories of one row each."""
    table = rng.standard_normal((rows, _COLUMNS))
    table[:, :5] = 0
    table[rng.choice(rows, 5, replace=False), range(5)] = 1
    return table


def huge_outlier(rng: np.random.Generator, rows: int) -> Array:
    table = rng.standard_normal((rows, _COLUMNS))
    table[rng.integers(rows), 0] = 1e9
    return table


def sorted_columns(rng: np.random.Generator, rows: int) -> Array:
    """Columns with heavy tails, each in rising order, and a category that only the first rows have."""
    table = np.sort(np.exp(rng.standard_normal((rows, _COLUMNS)) * np.linspace(0.5, 4, _COLUMNS)), axis=0)
    table[:, 0] = np.arange(rows) < 100
    return table


def repeated_rows(rng: np.random.Generator, rows: int) -> Array:
    """Twenty different rows. The commonest fills half of the table, and the rarest occur once."""
    counts = np.maximum(1, rows * 0.5 ** np.arange(1, 40, 2)).astype(int)
    counts[0] += rows - counts.sum()
    return np.repeat(rng.standard_normal((len(counts), _COLUMNS)), counts, axis=0)


def gaussian(rng: np.random.Generator, rows: int) -> Array:
    """The control. It gives a uniformly random frame however it is mixed, but for the intercept's column."""
    return rng.standard_normal((rows, _COLUMNS))


TABLES = {each.__name__: each for each in (rare_categories, huge_outlier, sorted_columns, repeated_rows, gaussian)}


# Statistics. Each takes whitened rows, whose columns have a mean square of 1, and returns standard errors.


def _as_normal(chance: float) -> float:
    """The normal deviate that is exceeded in size with this chance. Past 37, the chance underflows."""
    return float(stats.norm.isf(min(max(chance, 1e-300), 1) / 2))


def independent_components(rows: Array) -> float:
    """The most kurtosis in any direction that FastICA finds.

    The directions come from the even rows and are judged on the odd ones, since a search always finds something in the
    rows that it has seen.
    """
    seen, unseen, directions = _whitened(rows[::2]), rows[1::2], np.eye(rows.shape[1])
    for _ in range(_ICA_STEPS):
        sources = seen @ directions
        left, _, right = np.linalg.svd(seen.T @ (sources * sources * sources) / len(seen) - 3 * directions)
        directions = left @ right
    squares = np.square(unseen @ directions)
    excess = np.mean(squares * squares, axis=0) / np.mean(squares, axis=0) ** 2 - 3
    return float(np.abs(excess).max() / math.sqrt(24 / len(unseen)))


def row_norms(rows: Array) -> float:
    """Mardia's kurtosis: how much the rows' norms vary."""
    (count, width), squares = rows.shape, np.einsum("ij,ij->i", rows, rows)
    expected = width * (width + 2) * count / (count + 2)
    return float(abs(np.mean(squares**2) - expected) / math.sqrt(8 * width * (width + 2) / count))


def largest_leverage(rows: Array) -> float:
    count, width = rows.shape
    leverage = np.einsum("ij,ij->i", rows, rows).max() / count
    return _as_normal(count * stats.beta.sf(leverage, width / 2, (count - width) / 2))


def near_parallel_rows(rows: Array) -> float:
    """The pairs of rows that point the same or opposite ways, by the signs and the order of their first entries.

    All such patterns are equally likely for random directions, so the number of pairs that share one is known.
    """
    leading = rows[:, :_HASHED_COLUMNS]
    digits = _HASHED_COLUMNS ** np.arange(_HASHED_COLUMNS)
    signs = ((leading[:, 1:] > 0) == (leading[:, :1] > 0)) @ 2 ** np.arange(_HASHED_COLUMNS - 1)
    counts = np.unique((np.argsort(np.abs(leading), axis=1) @ digits << _HASHED_COLUMNS) + signs, return_counts=True)[1]
    patterns = math.factorial(_HASHED_COLUMNS) * 2 ** (_HASHED_COLUMNS - 1)
    expected = math.comb(len(rows), 2) / patterns
    return float(abs((counts * (counts - 1) // 2).sum() - expected) / math.sqrt(expected))


def neighbouring_blocks(rows: Array) -> float:
    """How much the Gram matrices differ between runs of neighbouring rows, and between the transform's panels."""
    mix = Mix(len(rows), Keystream(0))
    cuts = [np.array_split(rows, min(blocks, len(rows) // 1000)) for blocks in _BLOCKS]
    if mix.panels > 1:
        cuts += [[rows[np.r_[tuple(mix.parts(turn, panel))]] for panel in range(mix.panels)] for turn in (0, 1)]
    return max(map(_gram_spread, cuts))


def _gram_spread(parts: list[Array]) -> float:
    width = parts[0].shape[1]
    spread = sum(len(part) / 2 * np.square(part.T @ part / len(part) - np.eye(width)).sum() for part in parts)
    freedom = (len(parts) - 1) * width * (width + 1) / 2
    return _as_normal(2 * min(stats.chi2.sf(spread, freedom), stats.chi2.cdf(spread, freedom)))


STATISTICS = {
    each.__name__: each
    for each in (independent_components, row_norms, largest_leverage, near_parallel_rows, neighbouring_blocks)
}


# The audit


def _whitened(rows: Array) -> Array:
    whitened: Array = rows @ np.linalg.inv(np.linalg.cholesky(rows.T @ rows / len(rows)).T)
    return whitened


def default_blocks(table: Array, seed: int | None = None, hide: Mode = "all") -> Array:
    """What a master gets for a fit of the last column on the others, with the default transform."""
    encoded = encode(table[:, :-1], table[:, -1], intercept=True, seed=seed, hide=hide)
    return np.vstack([np.column_stack(block) for block in encoded.blocks])


def weak_blocks(table: Array, passes: int, seed: int | None = None) -> Array:
    """The same with fewer passes, and a perfect mask."""
    stream, frame = Keystream(seed), np.linalg.qr(np.column_stack([np.ones(len(table)), table]))[0]
    return Mix(len(table), stream, passes).apply(frame @ stream.haar(1, frame.shape[1])[0])


def measure(blocks: Array) -> dict[str, float]:
    rows = _whitened(blocks)
    return {name: statistic(rows) for name, statistic in STATISTICS.items()}


def _records(report: Callable[[str], None]) -> Iterator[dict[str, object]]:
    def record(rows: int, table: str, hide: str, passes: int | str, found: dict[str, float]) -> dict[str, object]:
        case = f"{rows:,} rows, {table}, --hide {hide}, {passes} passes"
        report(f"{case}: at most {max(found.values()):.1f} standard errors")
        rounded = {name: round(value, 1) for name, value in found.items()}
        return {"rows": rows, "table": table, "hide": hide, "passes": passes, **rounded}

    for rows in ROW_COUNTS:
        for name, make in TABLES.items():
            table = make(np.random.default_rng(), rows)
            for hide in get_args(Mode):
                yield record(rows, name, hide, "default", measure(default_blocks(table, hide=hide)))
            for passes in WEAK_PASSES if make is rare_categories else ():
                yield record(rows, name, "all", passes, measure(weak_blocks(table, passes)))
    for width in column_audit.WIDTHS:
        table, name = column_audit.twins(np.random.default_rng(), width), f"twins_among_{width}"
        features = default_blocks(table, hide="model")[:, :-1]
        yield record(len(table), name, "model", "default", {_AXES: column_audit.sparse_axes(features)})
        if width > 2 * GROUP:  # one pass all but covers fewer columns
            weak = column_audit.weakly_turned(table[:, :-1], 1)
            yield record(len(table), name, "model", 1, {_AXES: column_audit.sparse_axes(weak)})


def write_audit(folder: Path, report: Callable[[str], None]) -> float:
    """Write audit.csv, under fresh keys. Returns the largest figure for the default numbers of passes."""
    folder.mkdir(parents=True, exist_ok=True)
    records, names = list(_records(report)), [*STATISTICS, _AXES]
    with (folder / "audit.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ["rows", "table", "hide", "passes", *names], lineterminator="\n")
        writer.writeheader()
        writer.writerows(records)
    return max(float(str(each.get(name, 0))) for each in records if each["passes"] == "default" for name in names)
