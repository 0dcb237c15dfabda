"""A `Sheet` in each format. Any of its text may be a user's, so every format escapes all of it."""

import html
import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

from orthofit.common.errors import InputError
from orthofit.common.spreadsheets import write_csv
from orthofit.common.text import printable

from .latex import as_latex
from .sheets import Cell, Interval, Row, Sheet

_NOTE_WIDTH = 100
_PAGE_ROWS, _FEW_ROWS = 36, 8
_FIGURE = re.compile(r"(?!-?\d+, )[-<>]?\d[-+\d.,e%()\[\]/ ]*")  # such as "73 [65, 80]", but not a list
_THOUSANDS = re.compile(r"\d{1,3}(,\d{3})+")
_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]|$~^#@{}]|^[-+=:](?![\d.])|(?<=\w):(?=//)")


def _cells(sheet: Sheet, row: Row) -> list[Cell]:
    return [*row.cells, *[""] * (len(sheet.head) - 1 - len(row.cells))]


def _is_figure(cell: Cell) -> bool:
    return isinstance(cell, Interval) or bool(_FIGURE.fullmatch(cell))


def _plain(cell: Cell) -> str:
    if isinstance(cell, Interval):
        return f"{cell.low} to {cell.high}" if cell.low or cell.high else ""
    return cell


def _typeset(cell: Cell) -> str:
    """With a real minus sign in a number."""
    return re.sub(r"(?<![\de])-(?=\d)", "−", _plain(cell)) if _is_figure(cell) else _plain(cell)


def _flush_right(sheet: Sheet) -> list[bool]:
    """For each column, whether it holds numbers. A word among them, such as "Reference", lines up with them."""
    rows = [_cells(sheet, row) for row in sheet.rows]
    columns = [[row[at] for row in rows if _plain(row[at])] for at in range(len(sheet.head) - 1)]
    return [False, *(3 * sum(map(_is_figure, cells)) >= max(1, len(cells)) for cells in columns)]


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(each) else 1 + (unicodedata.east_asian_width(each) in "WF") for each in text)


def _aligned(sheet: Sheet, rows: list[list[str]]) -> list[list[str]]:
    widths, sides = [max(3, *map(_width, column)) for column in zip(*rows, strict=True)], _flush_right(sheet)

    def pad(cell: str, width: int, is_right: bool) -> str:
        gap = " " * (width - _width(cell))
        return gap + cell if is_right else cell + gap

    return [list(map(pad, row, widths, sides)) for row in rows]


def _as_text(sheet: Sheet) -> str:
    body = [["  " * row.depth + row.name, *map(_plain, _cells(sheet, row))] for row in sheet.rows]
    rows = _aligned(sheet, [list(map(printable, row)) for row in (sheet.head, *body)])
    notes = (textwrap.fill(printable(note), _NOTE_WIDTH, break_on_hyphens=False) for note in sheet.notes)
    parts = [printable(sheet.title), "\n".join("  ".join(row).rstrip() for row in rows), "\n".join(notes)]
    return "\n\n".join(filter(None, parts))


def _as_csv(sheet: Sheet) -> str:
    """The table alone, in which each row can be read without the one above it. A count loses its commas."""
    rows, has_levels = [_cells(sheet, row) for row in sheet.rows], any(row.depth for row in sheet.rows)
    is_split = [any(isinstance(row[at], Interval) for row in rows) for at in range(len(sheet.head) - 1)]
    lines, parent, numeric = [[sheet.head[0], *["Level"] * has_levels]], "", _flush_right(sheet)[1:]
    for name, split in zip(sheet.head[1:], is_split, strict=True):
        lines[0] += [f"{name} low", f"{name} high"] if split else [name]
    for row, cells in zip(sheet.rows, rows, strict=True):
        parent = parent if row.depth else row.name
        lines.append([parent, *[row.name if row.depth else ""] * has_levels])
        for cell, split, has_numbers in zip(cells, is_split, numeric, strict=True):
            if isinstance(cell, Interval):
                lines[-1] += cell
            else:
                lines[-1] += [cell.replace(",", "") if has_numbers and _THOUSANDS.fullmatch(cell) else cell]
                lines[-1] += [""] * split
    return write_csv(lines).removesuffix("\n")


def _markdown(text: str) -> str:
    text = _MARKDOWN_SIGNS.sub(r"\\\g<0>", printable(text).strip()).replace("&", "&amp;")
    return re.sub(r"[<>](?!\d)", lambda sign: html.escape(sign[0]), text)  # "<0.001" cannot open a tag


def _markdown_paragraph(text: str) -> str:
    """Its first signs must not start a list or a quotation."""
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=>))", r"\1\\", _markdown(text))


def _as_markdown(sheet: Sheet) -> str:
    body = [
        ["&emsp;" * row.depth + _markdown(row.name), *(_markdown(_plain(cell)) for cell in _cells(sheet, row))]
        for row in sheet.rows
    ]
    head, *rows = _aligned(sheet, [list(map(_markdown, sheet.head)), *body])
    dashes = ["-" * (_width(cell) - 1) for cell in head]
    rule = [f"{each}:" if is_right else f":{each}" for each, is_right in zip(dashes, _flush_right(sheet), strict=True)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *rows))
    title = [f"**{_markdown(sheet.title)}**"] if sheet.title else []
    return "\n\n".join([*title, table, *map(_markdown_paragraph, sheet.notes)])


def _pages(sheet: Sheet) -> Iterator[list[Row]]:
    """LaTeX cannot break a table between pages. If it can, a page ends before a row of depth 0."""
    rows, note_lines = sheet.rows, sum(1 + len(note) // 80 for note in sheet.notes)
    while len(rows) > max(_PAGE_ROWS - note_lines, _FEW_ROWS):
        most = min(_PAGE_ROWS, len(rows) - _FEW_ROWS // 2)
        end = next((at for at in range(most, most // 2, -1) if not rows[at].depth), most)
        yield rows[:end]
        rows = rows[end:]
    yield rows


def _as_latex(sheet: Sheet) -> str:
    """A wide table gets smaller type, and reaches into both margins alike."""

    def line(cells: list[str], depth: int = 0) -> str:
        return "\\quad " * depth + " & ".join(map(as_latex, cells)) + " \\\\"

    cells = [sheet.head, *([row.name, *map(_plain, _cells(sheet, row))] for row in sheet.rows)]
    width = sum(2 + max(map(_width, column)) for column in zip(*cells, strict=True))
    size = "small" if width <= 72 else "footnotesize" if width <= 92 else "scriptsize"
    lines, pages = [], list(_pages(sheet))
    for number, rows in enumerate(pages):
        lines += [
            "\\begin{table}[htbp]" + "\\addtocounter{table}{-1}" * bool(number),
            "% The rules are those of booktabs if the document loads it, and else plain ones.",
            "".join(f"\\providecommand{{\\{place}rule}}{{\\hline}}" for place in ("top", "mid", "bottom")),
            f"\\centering\\{size}" + "\\setlength{\\tabcolsep}{3pt}" * (size != "small"),
            f"\\caption{{{as_latex(sheet.title + ' (continued)' * bool(number))}}}",
            "\\makebox[\\linewidth]{%",
            f"\\begin{{tabular}}{{{''.join('lr'[is_right] for is_right in _flush_right(sheet))}}}",
            "\\toprule",
            line(sheet.head),
            "\\midrule",
            *(line([row.name, *map(_typeset, _cells(sheet, row))], row.depth) for row in rows),
            "\\bottomrule",
            "\\end{tabular}}",
        ]
        if sheet.notes and number == len(pages) - 1:
            notes = (f"{as_latex(note)}\\par" for note in sheet.notes)
            lines += ["\\par\\smallskip", "\\begin{minipage}{\\linewidth}\\footnotesize", *notes, "\\end{minipage}"]
        lines.append("\\end{table}")
    return "\n".join(lines)


def as_html(text: str) -> str:
    return html.escape(printable(text))


def _as_html(sheet: Sheet) -> str:
    """The styles are inline, so that they come along into a notebook or a word processor."""
    sides = ["right; white-space: nowrap" if is_right else "left" for is_right in _flush_right(sheet)]
    head = "".join(
        f'<th scope="col" style="text-align: {side.partition(";")[0]}">{as_html(name)}</th>'
        for name, side in zip(sheet.head, sides, strict=True)
    )
    rows = []
    for row in sheet.rows:
        style = "text-align: left; font-weight: normal" + f"; padding-left: {2 * row.depth}em" * bool(row.depth)
        cells = "".join(
            f'<td style="text-align: {side}">{as_html(_typeset(cell))}</td>'
            for cell, side in zip(_cells(sheet, row), sides[1:], strict=True)
        )
        rows.append(f'<tr><th scope="row" style="{style}">{as_html(row.name)}</th>{cells}</tr>')
    lines = [
        '<div class="orthofit tex2jax_ignore mathjax_ignore">',  # or a notebook takes $ in names for TeX
        "<table>",
        f'<caption style="caption-side: top; text-align: left">{as_html(sheet.title)}</caption>',
        f"<thead><tr>{head}</tr></thead>",
        "<tbody>",
        *rows,
        "</tbody>",
        "</table>",
        *(f'<p class="note"><small>{as_html(note)}</small></p>' for note in sheet.notes),
        "</div>",
    ]
    return "\n".join(lines)


_WRITERS: dict[str, Callable[[Sheet], str]] = {
    "text": _as_text,
    "csv": _as_csv,
    "markdown": _as_markdown,
    "latex": _as_latex,
    "html": _as_html,
}


def write_sheet(sheet: Sheet, format: str) -> str:
    """The text has no line break at its end."""
    if not isinstance(format, str) or format not in _WRITERS:
        raise InputError(f'the format must be text, csv, markdown, latex or html, not "{format}"')
    return _WRITERS[format](sheet)


class Shown(ABC):
    """A result that shows as its sheet. A dataclass that inherits it needs `repr=False`."""

    @abstractmethod
    def sheet(self) -> Sheet:
        """The table as a journal prints it, with its numbers rounded."""

    def summary(self) -> str:
        """The table as plain text."""
        return write_sheet(self.sheet(), "text")

    def to_text(self, format: str = "text") -> str:
        """The table to paste into a paper. `format` is "text", "csv", "markdown", "latex" or "html"."""
        return self.summary() if format == "text" else write_sheet(self.sheet(), format)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return write_sheet(self.sheet(), "html")
