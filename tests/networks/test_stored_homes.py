"""A network as version 1 of the homes stored it. The sample is never regenerated.

Question 1 is a fit of `age < 50.25`, 2 is a first table, and 3 is held: its `age < 50.75` adds one person.
"""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import statsmodels.formula.api as smf

from orthofit.client import Network
from orthofit.client.stored.membership import NetworkInvitation
from support.in_process import call_command
from support.processes import COMMAND, PATIENCE, Site, until
from support.studies import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore::orthofit.client.OrthofitWarning")

SAMPLE, SITES = Path(__file__).parents[1] / "formats/v5/network", ("first", "second")
TABLE = pd.concat([pd.read_csv(SAMPLE / f"{name}.csv") for name in SITES])


def check(fit, where):
    assert_matches(fit.coefficients, fit.std_errors, smf.ols("y ~ dose", TABLE.query(where)).fit(), 1e-9)


def test_invitation_opens():
    invitation = NetworkInvitation.load(SAMPLE / "ana.invite")
    assert (invitation.name, tuple(invitation.sites)) == ("ana", SITES)


@pytest.mark.processes
def test_homes_keep_their_results_their_ledger_and_a_held_question(tmp_path):
    shutil.copytree(SAMPLE, tmp_path, dirs_exist_ok=True)
    homes = {name: ("--home", tmp_path / name) for name in (*SITES, "ana")}
    with Site(tmp_path) as site:
        for path in tmp_path.glob("*/member.json"):
            path.write_text(json.dumps(json.loads(path.read_text()) | {"master": site.url}))
        for name in SITES:  # with no --yes, since the stewards have agreed to these tables
            site.spawn(COMMAND, "site", "serve", tmp_path / f"{name}.csv", *homes[name])
            log = call_command("site", "log", *homes[name])
            assert (log.returncode, 'label: "sample"' in log.stdout) == (0, True)
            assert call_command("site", "approve", 3, *homes[name]).returncode == 0
        with Network(tmp_path / "ana") as network:
            check(network.result(1), "age < 50.25")
            assert f"{TABLE.age.mean():.2f}" in network.result(2).summary()
            check(network.result(3, timeout=PATIENCE), "age < 50.75")
        call_command("ask", "fit", "--formula", "y ~ dose", "--where", "age > 50.4", "--timeout", 0, *homes["ana"])
        held = until(lambda: json.loads(call_command("site", "pending", "--json", *homes["first"]).stdout))
        assert "Question 3" in " ".join(held[0]["reasons"])
