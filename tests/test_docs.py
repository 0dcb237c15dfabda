"""Every `sh` and `python` block in the manual runs, and its links lead somewhere."""

import re

import pandas as pd
import pytest
import statsmodels.formula.api as smf

from support.installing import ROOT
from support.ledgers import trial_sites
from support.manual import examples, run
from support.studies import write_sites
from support.system import free_port, program

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EVERY_COLUMN = "mdvis ~ lncoins + idp + lpi + physlm + disea"


@pytest.mark.long
@pytest.mark.processes
def test_shell_examples_run(tmp_path):
    """The README's and the tutorial's are in test_packaging."""
    program("curl")
    pages = ["commands", "studies", "columns", "dictionaries", "rest-api", "paper", "tables", "statistics"]
    script, port = examples("sh", *(f"docs/{page}.md" for page in pages)), str(free_port())
    output = run(["bash", "-ec", script.replace("8700", port)], tmp_path, ORTHOFIT_PORT=port)
    assert '"state":"converged"' in output
    intercept = smf.ols(EVERY_COLUMN, pd.read_csv(tmp_path / "visits.csv")).fit().params["Intercept"]
    assert output.count(f"{intercept:.7g}") >= 3  # from `fit` and from each `result`


@pytest.mark.processes
def test_demo_runs(tmp_path):
    output = run(["python", "examples/demo.py"], tmp_path)
    assert output.count("Least squares for mdvis") == 3
    assert "Description by idp" in output
    assert [float(gap) < 1e-9 for gap in re.findall(r"difference from statsmodels: (\S+)", output)] == [True] * 3


@pytest.mark.long
@pytest.mark.processes
def test_python_examples_run(tmp_path):
    run(["python", "examples/tables.py"], tmp_path)
    run(["python", "examples/trial.py"], tmp_path)
    script = examples("python", "docs/python.md", "docs/studies.md", "docs/paper.md", "docs/networks.md")
    output = run(["python", "-c", script], tmp_path)
    assert ("HC1" in output, "\\begin{tabular}" in output) == (True, True)


@pytest.mark.long
@pytest.mark.processes
def test_short_script_goes_from_the_stroke_trials_sites_to_a_report(shared_data, tmp_path):
    tables = write_sites(tmp_path, trial_sites(pd.read_csv(shared_data / "trial" / "ist.csv")))
    run(["python", "examples/paper.py", *tables.values()], tmp_path)
    report = (tmp_path / "report.html").read_text()
    assert ("19,435" in report, "Hazard of death" in report, report.count("<img") >= 2) == (True, True, True)
    assert len((ROOT / "examples/paper.py").read_text().splitlines()) < 40


def test_manual_has_at_most_30000_words():
    assert sum(len(page.read_text().split()) for page in PAGES) <= 30_000


@pytest.mark.parametrize("page", ["networks", "steward"])
def test_commands_for_several_machines_have_only_real_flags(page, command):
    """test_real_networks.py runs such commands."""
    for line in re.findall(r"^orthofit (\w+) (\w+)(.*)", examples("console", f"docs/{page}.md"), re.MULTILINE):
        done = command(*line[:2], "--help")
        assert (done.returncode, [flag for flag in re.findall(r"--\S+", line[2]) if flag not in done.stdout]) == (0, [])


@pytest.mark.processes
def test_example_tables_say_that_they_are_made_up_and_follow_their_stated_model(tmp_path):
    output = run(["python", "examples/tables.py"], tmp_path)
    assert output.count("made-up") == len(list(tmp_path.glob("*.csv")))
    found = smf.poisson(EVERY_COLUMN, pd.read_csv(tmp_path / "visits.csv")).fit(disp=False)
    assert (abs(found.params - [0.7, -0.05, -0.25, 0.03, 0.3, 0.03]) < 3 * found.bse).all()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_example_needs_statsmodels(page):
    """A plain install does not bring it."""
    assert "statsmodels" not in examples("(?:sh|python)", page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!http)([^) ]+)\)", page.read_text()):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings], link
