"""Results as tables to paste. Each format is read back by a parser that is not ours."""

import csv
import io
import json
import subprocess
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

from orthofit.client import InputError
from orthofit.client.results.fit import method_of, title_of
from orthofit.client.results.fit_sheet import fit_sheet
from orthofit.client.results.formats import write_sheet
from orthofit.client.results.sheets import Interval, Row, Sheet, rounded_estimate
from support.peers import peer_fit
from support.studies import people, pooled_fit, split
from support.system import program

HOSTILE = [
    *("<b>", "</table><script>alert(1)</script>", "50%_a&b", "&amp;", "=1+1", "@SUM(A1)", "a|b", "a\\|b", "$x$ and $"),
    *("\\input{/etc/passwd}", "ends in \\", "[1cm] up", "*star*", "#1 ~ ^^41 {", "`code`", "[a](http://b)", "- item"),
    *("1. first", ">5", "a--b", '"quoted", too', "χ² τ² ≥ 5 µg", "Łódź, Zürich, Sønder", "東京 ą 🙂", "two\nlines"),
]
SHOWN = [text.replace("\n", "\\n") for text in HOSTILE]
PEOPLE = people(450)


def hostile_sheet():
    rows = [Row(text, [text, Interval("-1.5", "2")], depth=at % 2) for at, text in enumerate(HOSTILE)]
    return Sheet(" ".join(HOSTILE), [HOSTILE[0], HOSTILE[2], "95% CI"], rows, HOSTILE)


class Page(HTMLParser):
    """`texts` has what each cell, caption and paragraph shows."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), [""]
        self.feed(html)
        self.texts = [text.strip() for text in self.texts[1:]]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.texts += [""] * (tag in ("td", "th", "p", "caption"))

    def handle_data(self, data):
        self.texts[-1] += data


def sheet_of(formula, table=PEOPLE, **options):
    fit = pooled_fit(split(table), formula=formula, **options)
    return fit_sheet(fit, title_of(fit))


def cells(sheet):
    return {row.name: row.cells for row in sheet.rows}


@pytest.mark.parametrize("format", ["html", "markdown"])
def test_text_stays_text_in_a_browser(format):
    text = write_sheet(hostile_sheet(), format)
    page = Page(text if format == "html" else MarkdownIt().enable(["table", "strikethrough"]).render(text))
    assert page.tags <= {"div", "table", "caption", "thead", "tbody", "tr", "th", "td", "p", "small", "strong"}
    body = [cell for each in SHOWN for cell in (each, each, "-1.5 to 2")]
    expected = [" ".join(SHOWN), SHOWN[0], SHOWN[2], "95% CI", *body, *SHOWN]
    assert [each.replace("−", "-") for each in page.texts] == expected


def test_csv_has_a_level_with_its_parent_and_nothing_that_a_spreadsheet_would_run():
    head, *rows = csv.reader(io.StringIO(write_sheet(hostile_sheet(), "csv")))
    assert head == ["<b>", "Level", "50%_a&b", "95% CI low", "95% CI high"]
    safe = ["'" * text.startswith(("=", "@", "-")) + text for text in SHOWN]
    assert rows == [[safe[at - at % 2], text * (at % 2), text, "-1.5", "2"] for at, text in enumerate(safe)]


def test_plain_text_has_one_line_for_each_row_and_cannot_drive_a_terminal():
    text = write_sheet(Sheet("t\x1b[2J", ["a", "n"], [Row("two\nlines", ["1"]), Row("東京", ["22"], 1)]), "text")
    assert text.splitlines() == ["t\\x1b[2J", "", "a             n", "two\\nlines    1", "  東京       22"]


def test_unknown_format_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match='markdown, latex or html, not "word"'):
        write_sheet(hostile_sheet(), "word")


@pytest.mark.processes
@pytest.mark.parametrize("preamble", ["", "\\usepackage{booktabs}"])
def test_latex_compiles_with_and_without_booktabs(tmp_path, preamble):
    latex, sheets = program("pdflatex"), [hostile_sheet(), sheet_of("y ~ age * ward"), Sheet("", ["a"], [])]
    sheets.append(Sheet("long and wide", ["name", *["a heading"] * 7], [Row("row", ["1,234 (56.7)"] * 7)] * 100))
    body = "\n\\clearpage\n".join(write_sheet(each, "latex") for each in sheets)
    source = f"\\documentclass{{article}}{preamble}\\begin{{document}}\\listoftables\n{body}\n\\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, "utf-8")
    for _ in range(2):  # the second run reads the captions back
        arguments = [latex, "-halt-on-error", "-interaction=nonstopmode", "-no-shell-escape", "paper.tex"]
        run = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, errors="replace", timeout=60)
        assert run.returncode == 0, run.stdout[-2000:]
    log = (tmp_path / "paper.log").read_text(errors="replace")
    assert ("Missing character" in log, "Float too large" in log) == (False, False)
    assert body.count("1,234") == 700


@pytest.mark.parametrize(
    ("numbers", "is_ratio", "expected"),
    [
        (np.log([0.94135, 0.87761, 1.0097]), True, "0.94 0.88 1.01"),
        (np.log([0.99825, 0.99716, 0.99935]), True, "0.998 0.997 0.999"),
        (np.log([0.021, 0.0032, 0.14]), True, "0.021 0.0032 0.14"),
        ([5.0, -800, 810], True, "148 <0.0001 >10000"),
        ([1234.56, 1000.1, 1469.0], False, "1235 1000 1469"),
        ([-0.0001, -0.25, 0.25], False, "0.00 -0.25 0.25"),
        ([3e-9, 1e-9, 5e-9], False, "3.00e-09 1.00e-09 5.00e-09"),
        ([2.0, 2.0, 2.0], False, "2.00 2.00 2.00"),
    ],
)
def test_estimate_has_the_decimals_that_its_interval_needs(numbers, is_ratio, expected):
    estimate, interval = rounded_estimate(*map(float, numbers), is_ratio)
    assert " ".join([estimate, *interval]) == expected


def test_logistic_table_has_odds_ratios_with_levels_under_their_term():
    gaps, formula = PEOPLE.assign(dose=PEOPLE.dose.mask(PEOPLE.index < 7)), "ill ~ dose + ward + I(age > 50)"
    sheet = sheet_of(formula, gaps, family="binomial", where="w > 0.7")
    expected = peer_fit(kept := gaps[gaps.w > 0.7].dropna(), formula, "binomial")
    assert (sheet.title, sheet.head) == ("Logistic regression for ill", ["Term", "Odds ratio", "95% CI", "P"])
    names = [("dose", 0), ("ward", 0), ("east", 1), ("north", 1), ("west", 1), ("age > 50", 0)]
    assert [(row.name, row.depth) for row in sheet.rows] == names
    ratio, low, high = (f"{np.exp(x):.2f}" for x in (expected.params["dose"], *expected.conf_int().loc["dose"]))
    assert (cells(sheet)["dose"][:2], cells(sheet)["east"]) == ([ratio, (low, high)], ["Reference"])
    assert sheet.notes[0].startswith(f"{len(kept)} rows where w > 0.7, with {kept.ill.sum()} events (ill is 1), after")


def test_interaction_names_each_coefficient_by_its_own_levels():
    table = PEOPLE.assign(arm=np.resize(["p", "q", "r"], 450))
    found, expected = cells(sheet_of("y ~ ward * arm", table)), peer_fit(table, "y ~ ward * arm").params
    assert float(found["west × q"][0]) == pytest.approx(expected["ward[T.west]:arm[T.q]"], abs=0.005)


def test_dropped_separated_and_penalised_fits_say_what_they_lack():
    table = PEOPLE.assign(twice=2 * PEOPLE.age, ill=PEOPLE.ill * (PEOPLE.ward != "west"))
    sheet = sheet_of("ill ~ age + twice + ward", table, family="binomial")
    assert (cells(sheet)["twice"][0], cells(sheet)["west"][0]) == ("Dropped", "Not estimable")
    assert "separation" in " ".join(sheet.notes)
    sheet = sheet_of("y ~ age + ward", ridge=5.0)
    assert (sheet.head, "ridge penalty, of strength 5" in sheet.notes[1]) == (["Term", "Coefficient"], True)


def test_cox_table_has_hazard_ratios_and_the_tests():
    fit = pooled_fit(split(PEOPLE), formula="Surv(w, ill) ~ age + ward + strata(smoker)")
    sheet, test = fit_sheet(fit, title_of(fit)), fit.proportional_hazards["ward"]
    assert sheet.head == ["Term", "Hazard ratio", "95% CI", "P", "P for PH"]
    assert float(cells(sheet)["ward"][-1]) == pytest.approx(test["p_value"], abs=0.005)
    assert f"Likelihood-ratio test: χ² = {fit.tests['likelihood_ratio']['statistic']:.1f} on 3 df" in sheet.notes[-1]
    assert "on age and ward, stratified by site and smoker, with Efron's" in method_of(fit)


def test_commands_print_each_format_and_refuse_others_before_the_work(command, tmp_path):
    tables = [tmp_path / f"{name}.csv" for name in "ab"]
    for path, part in zip(tables, split(PEOPLE, 2), strict=True):
        part.to_csv(path, index=False)
    fit = ["fit", tables[0], "--formula", "y ~ age", "--blocks", 2]
    printed = pd.read_csv(io.StringIO(command(*fit, "--format", "csv").stdout), index_col="Term")
    exact = json.loads(command(*fit, "--format", "json").stdout)["coefficients"]
    assert printed.Coefficient.to_dict() == pytest.approx(exact, rel=0.01)
    for flags, words in ((["--format", "word"], 'not "word"'), (["--format", "csv", "--json"], "not both")):
        run = command("fit", tmp_path / "absent.csv", "--target", "y", *flags)
        assert (run.returncode, words in run.stderr) == (2, True)
