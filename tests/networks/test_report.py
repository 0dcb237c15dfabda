"""The analyst's report, and results in their formats, with the sites in threads."""

import re
import shutil
import sys
from dataclasses import replace

import pytest
from playwright.sync_api import sync_playwright

from orthofit.client import InputError, Network, OrthofitError, OrthofitWarning
from orthofit.client.networks.asking import Analyst
from orthofit.client.stored.home import Home
from support.ledgers import model
from support.networks import Members
from support.processes import PATIENCE, until
from support.studies import people, split
from support.system import program

LEVELS = {"east": "<b>", "north": "50%_a&b $x$", "west": "=1+1"}
LABEL = '</h2><script>alert(1)</script><img src="probe.png">'
PEOPLE = people(450).replace({"ward": LEVELS}).assign(grade=lambda frame: frame.index % 4 + 9 * (frame.index == 0))
SITES = dict(zip(("north", "east", "south"), split(PEOPLE), strict=True))


@pytest.fixture(scope="module")
def running(in_process_master, tmp_path_factory):
    """Questions 1 to 3 are answered, 4 is refused and 5 is held. The answer to 6 is still at the master."""
    tables = {name: table.assign(visit=table.index % (12 if name == "east" else 5)) for name, table in SITES.items()}
    with Members(in_process_master.url, tmp_path_factory.mktemp("network"), list(SITES)) as members:
        for name in SITES:
            Home(members.homes[name]).policy_path.write_text('per_site = "yes"')
        network = members.serve_all(tables).analyst()
        network.columns()
        network.fit(formula="ill ~ age + ward", family="binomial", label=LABEL)
        network.fit(formula="y ~ smoker", per_site=True, label="By site")
        with pytest.raises(InputError):
            network.fit(formula="y ~ height")
        with Analyst(members.homes["ana"]) as analyst:
            numbers = [analyst.ask(model("y ~ age", weights="w")), analyst.ask(model("y ~ dose"), "Never fetched")]
            until(lambda: [analyst.client.question(each).state for each in numbers] == ["held", "answered"])
        yield members


@pytest.fixture(scope="module")
def report(running, tmp_path_factory):
    running.analyst().report(path := tmp_path_factory.mktemp("report") / "report.html")
    return path


@pytest.fixture
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)


@pytest.mark.long
def test_report_has_each_answer_and_says_how_the_others_stand(running, report):
    text = report.read_text("utf-8")
    assert re.findall(r'<section id="question-(\d)"', text) == ["1", "2", "3", "6"]
    assert (text.count("<b>Method.</b>"), text.count('src="data:image/svg+xml;base64,')) == (4, 3)
    assert re.search(r'value="4">.*refused by.*\n.*value="5">.*held', text)
    for words in (running.keyring("ana").fingerprint, "north, east and south", "450 rows", "Never fetched"):
        assert words in text


@pytest.mark.processes
def test_report_opens_offline_asks_for_nothing_and_shows_text_as_text(report):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program("chromium"))
        page, problems = browser.new_context(offline=True).new_page(), []
        page.set_default_timeout(1000 * PATIENCE)
        page.on("console", lambda message: problems.append(message.text))
        page.on("dialog", lambda dialog: problems.append(dialog.message))
        page.on("request", lambda r: r.url.startswith((report.as_uri(), "data:")) or problems.append(r.url))
        page.goto(report.as_uri())
        assert page.locator("#question-2 h2").inner_text() == f"2. {LABEL}"
        assert set(LEVELS.values()) <= set(page.locator("#question-2 th").all_inner_texts())
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 300)") == [True] * 3
        assert (page.locator("script").count(), problems) == (0, [])
        browser.close()


@pytest.mark.usefixtures("report", "no_matplotlib")
def test_report_needs_neither_the_master_nor_matplotlib(running, monkeypatch, tmp_path):
    def unreachable(*arguments, **options):
        raise OrthofitError("cannot reach the master")

    network = running.analyst()
    monkeypatch.setattr(network._analyst.client, "request", unreachable)
    with pytest.warns(OrthofitWarning) as caught:
        network.report(tmp_path / "r.html")
    text = (tmp_path / "r.html").read_text("utf-8")
    assert (text.count("<table>"), text.count("<img")) == (4, 0)
    assert re.search("last heard.*need matplotlib", " ".join(str(each.message) for each in caught))


@pytest.mark.usefixtures("report")
def test_no_report_is_written_from_a_result_that_the_sites_did_not_sign(running, tmp_path):
    home = shutil.copytree(running.homes["ana"], tmp_path / "home")
    with Home(home).questions() as questions:
        questions.save(replace(questions.find(2), answers=questions.find(3).answers))
    with Network(home) as network, pytest.raises(OrthofitError, match="question 2 is refused"):
        network.report(tmp_path / "r.html")
    assert not (tmp_path / "r.html").exists()


@pytest.mark.usefixtures("no_matplotlib")
def test_command_writes_only_an_html_file(command, running, tmp_path):
    home = ["--home", running.homes["ana"]]
    assert "4 of your 6 questions" in command("ask", "report", tmp_path / "r.html", *home).stderr
    assert [command("ask", "report", tmp_path / name, *home).returncode for name in ("a.csv", "no/r.html")] == [2, 2]


def test_earlier_results_come_in_any_format(command, running, tmp_path):
    def result(*arguments):
        return command("ask", "result", *arguments, "--home", running.homes["ana"])

    assert "smoker,Random effects,450," in result(3, "--format", "csv", "--plot", tmp_path / "forest.svg").stdout
    assert "Heterogeneity" in (tmp_path / "forest.svg").read_text("utf-8")
    assert "\\quad 50\\%\\_a\\&b \\$x\\$ &" in result(2, "--format", "latex").stdout
    assert "has no plot" in result(1, "--plot", tmp_path / "none.svg").stderr


def test_columns_are_a_dict_that_shows_well_and_has_common_codes(running):
    found = running.analyst().result(1)
    assert isinstance(found, dict)
    levels = found.to_frame().levels
    assert (levels["grade"], levels["visit"], levels["age"]) == (["0", "1", "2", "3"], [], [])
    assert ("&lt;b&gt;" in found._repr_html_(), "number: 0, 1" in repr(found)) == (True, True)
