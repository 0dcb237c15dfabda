"""An analyst's results as one HTML file, which shows the same anywhere and fetches nothing.

Plots are SVG images, in which a browser runs no script. The page's own policy forbids all else.
"""

import base64
import importlib
import warnings
from collections.abc import Iterator
from pathlib import Path

from orthofit.client.results.formats import as_html, write_sheet
from orthofit.client.results.plots import render_figure
from orthofit.client.results.sheets import counted, in_prose
from orthofit.client.stored.files import check_writable, write_whole
from orthofit.common.errors import InputError, OrthofitWarning, warn
from orthofit.common.text import utc_time
from orthofit.common.version import VERSION

from .asking import Analyst, Listed

_LONG_TABLE = 25  # rows, beyond which the plot comes first, so that a reader need not scroll to it
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; base-uri 'none'; form-action 'none'"
_STYLE = """
body { font: 16px/1.5 Charter, Georgia, "Times New Roman", serif; color: #1a1a1a; background: white;
  max-width: 58rem; margin: 2.5rem auto; padding: 0 1.2rem; overflow-wrap: break-word; }
h1, h2, table { font-family: system-ui, "Helvetica Neue", Arial, sans-serif; }
h1 { font-size: 1.7rem; margin-bottom: .4rem; }
h2 { font-size: 1.15rem; margin: 3rem 0 .2rem; padding-top: .8rem; border-top: 1px solid #ccc; break-after: avoid; }
a { color: #1f5fa8; text-decoration: none; }
nav ol { padding-left: 2.2rem; }
.asked, details { color: #555; font-size: .9rem; margin: .2rem 0 1rem; }
.orthofit { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; min-width: 60%; margin-bottom: .5rem; font-size: .86rem;
  font-variant-numeric: tabular-nums; border-bottom: 1.5px solid; }
caption { font-weight: 600; padding-bottom: .4rem; }
thead th { border-top: 1.5px solid; border-bottom: 1px solid; vertical-align: bottom; }
th, td { padding: .16rem .65rem; }
td { vertical-align: top; }
tr, figure { break-inside: avoid; }
.note { margin: .15rem 0; line-height: 1.3; color: #333; }
figure { margin: 1.4rem 0; }
img { max-width: 100%; }
code { font-size: .9rem; }
@media print { body { margin: 0; max-width: none; font-size: 11pt; } nav { display: none; } }
"""


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{as_html(text)}</p>' if kind else f"<p>{as_html(text)}</p>"


def _figure(picture: bytes, title: str) -> str:
    source = f"data:image/svg+xml;base64,{base64.b64encode(picture).decode()}"
    return f'<figure><img alt="{as_html(f"Plot: {title}")}" src="{source}"></figure>'


def _section(analyst: Analyst, question: Listed, draws: bool) -> tuple[str, str]:
    """Its heading as plain text, and its HTML. The result's warnings go into it, as its reader has not seen them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OrthofitWarning)
        analysis, result = analyst.stored_result(question.number)
    told = dict.fromkeys(str(each.message) for each in caught if issubclass(each.category, OrthofitWarning))
    sheet, rows = analysis.as_sheet(result), analysis.rows(result)
    picture = render_figure(lambda: analysis.draw(result), "svg") if draws else None
    heading, size = question.label or sheet.title, "" if rows is None else f" It rests on {counted(rows, 'row')}."
    shown = [write_sheet(sheet, "html"), _figure(picture, sheet.title) if picture else ""]
    parts = [
        f'<section id="question-{question.number}">',
        f"<h2>{question.number}. {as_html(heading)}</h2>",
        _paragraph(f"Question {question.number}, of {utc_time(question.asked)}: {question.question}.{size}", "asked"),
        *(reversed(shown) if len(sheet.rows) > _LONG_TABLE else shown),
        f"<p><b>Method.</b> {as_html(analysis.method(result))}</p>",
        f"<details><summary>{counted(len(told), 'warning')}</summary>{''.join(map(_paragraph, told))}</details>"
        * bool(told),
        "</section>",
    ]
    return heading, "\n".join(filter(None, parts))


def _unanswered(questions: list[Listed]) -> Iterator[str]:
    if questions:
        yield "<section>\n<h2>Questions without an answer</h2>\n<ol>"
        yield from (
            f'<li value="{each.number}">{as_html(each.label or each.question)}: <i>{as_html(each.standing)}</i></li>'
            for each in questions
        )
        yield "</ol>\n</section>"


def _provenance(analyst: Analyst) -> Iterator[str]:
    yield "<section>\n<h2>Where these results come from</h2>"
    yield _paragraph(
        "Every site signed each of these results. When this file was written, each result's signatures were checked "
        "against the keys of the network's roster, whose fingerprint is:"
    )
    yield f"<p><code>{analyst.fingerprint}</code></p>"
    yield _paragraph(
        "Any site can compare that with the one which “orthofit network status” shows it. This file is not signed "
        "itself. The signed results are in the analyst's home."
    )
    yield "</section>"


def _page(analyst: Analyst, questions: list[Listed], draws: bool) -> Iterator[str]:
    sections = {each.number: _section(analyst, each, draws) for each in questions if each.state == "answered"}
    title = f"Results from {counted(len(analyst.sites), 'site')}"
    yield '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>"
    yield _paragraph(f"Written for {analyst.name} by orthofit {VERSION}, {utc_time()}.", "asked")
    yield _paragraph(f"The sites are {in_prose(analyst.sites)}. Each kept its own rows.")
    if len(sections) > 1:
        links = (
            f'<li value="{number}"><a href="#question-{number}">{as_html(heading)}</a></li>'
            for number, (heading, _) in sections.items()
        )
        yield f"<nav><ol>{''.join(links)}</ol></nav>"
    yield from [html for _, html in sections.values()] or [_paragraph("No question has been answered yet.")]
    yield from _unanswered([each for each in questions if each.state != "answered"])
    yield from _provenance(analyst)
    yield "</body>\n</html>\n"


def write_report(analyst: Analyst, path: Path) -> list[Listed]:
    """Fetch the answers that are ready, and write all that the home has. Returns the questions as the file has them."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"a report goes into a file that ends in .html, not {path}")
    check_writable(path)
    questions = analyst.questions(analyst.fetch_ready())
    try:
        draws = bool(importlib.import_module("matplotlib"))
    except ImportError:
        draws = False
        warn("the report has no plots, since they need matplotlib: pip install matplotlib")
    write_whole(path, "\n".join(_page(analyst, questions, draws)).encode())
    return questions
