"""Questions to a network whose sites are running, against statsmodels on the pooled frame and one-off studies."""

import subprocess
import tempfile
import time
import warnings
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from csv_tables import COMMAND, write
from harness import difference, figure, finish, in_turn, memory, target, timed
from seats import master, study

from orthofit.client import Network
from orthofit.client.networks import members
from orthofit.client.remote.master import connect

TRIAL = Path(__file__).resolve().parents[2] / "shared" / "data" / "trial" / "ist.csv"
MODELS = {
    "gaussian": {"target": "y", "drop": ["ill"]},
    "binomial": {"target": "ill", "drop": ["y"], "family": "binomial"},
}


@contextmanager
def serving(folder, tables):
    """A network with a process for each table. Gives the analyst's side, and those processes."""
    folder = Path(tempfile.mkdtemp(dir=folder))
    with connect(None) as client:
        invitations = members.create_network(client, folder, [table.stem for table in tables], ["analyst"])
    homes = [members.enter(path, folder / name, None) for name, path in invitations.items()]
    for home in homes:
        members.confirm_fingerprint(home, members.await_roster(home, None).fingerprint, None)
    with ExitStack() as stack:
        sites = []
        for table, home in zip(tables, homes, strict=False):
            command = [COMMAND, "site", "serve", table, "--home", home.folder, "--yes"]
            sites.append(stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL)))
            stack.callback(sites[-1].terminate)
        network = stack.enter_context(closing(Network(homes[-1].folder)))
        network.columns()  # all sites are up once they have answered
        yield network, sites


def numbers(fit):
    return np.array([*fit.coefficients.values(), *fit.std_errors.values()])


def in_memory(frame, family):
    features = sm.add_constant(frame.drop(columns=["y", "ill"]))
    found = sm.OLS(frame.y, features).fit() if family == "gaussian" else sm.Logit(frame.ill, features).fit(disp=0)
    return np.array([*found.params, *found.bse])


def large(folder):
    tables = [write(folder / f"site{seed}.csv", 333_334, seed) for seed in range(3)]
    frame = pd.concat(map(pd.read_csv, tables), ignore_index=True)
    with serving(folder, tables) as (network, sites):
        for family, most in {"gaussian": 1.0, "binomial": 0.7}.items():
            contenders = {
                "ours": lambda family=family: numbers(network.fit(**MODELS[family])),
                "peer": lambda family=family: in_memory(frame, family),
            }
            seconds, results = in_turn(contenders, 5, before=lambda: time.sleep(0.3))  # BLAS's threads stop spinning
            figure(f"{family}: the question {seconds['ours']:.2f} s, statsmodels {seconds['peer']:.2f} s")
            target(f"{family}: time / the peer's", seconds["ours"] / seconds["peer"], at_most=most)
            target(f"{family}: difference from the peer", difference(results["ours"], results["peer"]), at_most=1e-9)
        figure(f"a site's peak memory: {memory(sites[0].pid) / 1e6:.0f} MB")


def trial(folder):
    frame, tables = pd.read_csv(TRIAL), []
    for name, rows in frame.groupby(
        frame.COUNTRY.where(frame.COUNTRY.isin(["UK", "ITAL", "SWIT", "POLA", "NETH"]), "rest")
    ):
        rows.to_csv(path := folder / f"{name}.csv", index=False)
        tables.append(path)
    with serving(folder, tables) as (network, sites):
        for formula, family in {"RSBP ~ RXASP + AGE + SEX": "gaussian", "DIED ~ RXASP + AGE + SEX": "binomial"}.items():
            contenders = {
                "question": lambda formula=formula, family=family: network.fit(formula=formula, family=family),
                "study": lambda formula=formula, family=family: study(
                    folder, tables, ["--formula", formula, "--family", family]
                ),
            }
            seconds, _ = in_turn(contenders, 3)
            figure(f"the trial, {family}: the question {seconds['question']:.2f} s, the study {seconds['study']:.2f} s")
            target(
                f"the trial, {family}: the question / the study", seconds["question"] / seconds["study"], at_most=0.2
            )
    with serving(folder, tables[:2]) as (network, sites):
        sizes = []
        for number in range(1, 501):
            network.fit(formula=f"RSBP ~ RXASP + I(AGE - {number})", where=f"RDELAY > {number % 8 * 5}", timeout=60)
            if number in (50, 500):
                sizes.append(memory(sites[0].pid, "VmRSS"))
        figure(f"a site after 50 and after 500 questions: {sizes[0] / 1e6:.1f} and {sizes[1] / 1e6:.1f} MB")
        target("a site's memory after 500 questions / after 50", sizes[1] / sizes[0], at_most=1.05)


def many(folder):
    tables = [write(folder / f"small{seed}.csv", 2000, seed) for seed in range(30)]
    with serving(folder, tables) as (network, _):
        seconds, fit = timed(lambda: network.fit(**MODELS["binomial"]))
    figure(f"30 sites of 2,000 rows, logistic: {seconds:.1f} s")
    expected = in_memory(pd.concat(map(pd.read_csv, tables), ignore_index=True), "binomial")
    target("30 sites: difference from the peer", difference(numbers(fit), expected), at_most=1e-9)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, master(Path(folder)):
        large(Path(folder))
        if TRIAL.exists():
            trial(Path(folder))
        else:
            figure("the stroke trial is not in ../shared/data, so its part is left out")
        many(Path(folder))
    finish()
