"""A Cox model over three running sites, against lifelines and statsmodels on the pooled frame."""

import importlib
import multiprocessing
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
from harness import difference, figure, finish, in_turn, memory, target, timed
from networks import numbers, serving
from seats import master

ROWS, SITES = 1_000_000, 3
COLUMNS = [f"x{j}" for j in range(20)]
FORMULA = f"Surv(time, died) ~ {' + '.join(COLUMNS)}"
PATIENCE = 90  # seconds, for a peer


def write(path, rows, seed):
    """About half of the rows have the event. Hardly any times are tied, so the risk sets are as many as can be."""
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((rows, len(COLUMNS))).round(6)
    death = rng.exponential(1000 * np.exp(-features @ np.linspace(0.05, 0.3, len(COLUMNS)) - 0.2 * seed))
    end = rng.uniform(0, 1500, rows)
    frame = pl.DataFrame(features, COLUMNS).with_columns(time=np.minimum(death, end).round(4), died=1 * (death < end))
    frame.write_csv(path)
    return path


def by_lifelines(lifelines, frame):
    found = lifelines.CoxPHFitter().fit(frame, "time", "died", strata=["site"])
    return np.array([*found.params_, *found.standard_errors_])


def by_statsmodels(api, frame):
    found = api.PHReg(frame.time, frame[COLUMNS], frame.died, strata=frame.site, ties="efron").fit()
    return np.array([*found.params, *found.bse])


PEERS = {"lifelines": by_lifelines, "statsmodels.api": by_statsmodels}


def run_peer(name, tables, pipe):
    warnings.simplefilter("ignore")
    module = importlib.import_module(name)
    frame = pd.concat([pd.read_csv(path).assign(site=site) for site, path in enumerate(tables)], ignore_index=True)
    pipe.send("ready")
    pipe.send(timed(lambda: PEERS[name](module, frame)))


def peer(name, tables, limit):
    """Its seconds and its numbers, without the import and the reading. None if it takes longer than the limit."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=run_peer, args=(name, tables, theirs))
    process.start()
    theirs.close()  # so that a peer that fails ends the wait
    try:
        ours.recv()
        return ours.recv() if ours.poll(limit) else None
    finally:
        process.kill()
        process.join()


def ask(folder, rows):
    tables = [write(folder / f"site{seed}_{rows}.csv", -(-rows // SITES), seed) for seed in range(SITES)]
    with serving(folder, tables) as (network, sites):
        seconds, fits = in_turn({"ours": lambda: network.fit(formula=FORMULA)}, 3, before=lambda: time.sleep(0.3))
        peak = memory(sites[0].pid) / 1e6
    figure(f"{rows:,} rows: the question {seconds['ours']:.2f} s, a site's peak memory {peak:.0f} MB")
    return tables, seconds["ours"], fits["ours"]


def compare(folder):
    _, tenth, _ = ask(folder, ROWS // 10)
    tables, seconds, fit = ask(folder, ROWS)
    target("secure sums", fit.rounds, at_most=14)
    target("time for ten times the rows", seconds / tenth, at_most=13)
    fastest = PATIENCE
    for name in PEERS:
        if (found := peer(name, tables, fastest)) is None:  # it is then slower than this, whatever it would take
            figure(f"{name} was stopped after {fastest:.0f} s")
            continue
        figure(f"{name}: {found[0]:.1f} s")
        fastest = min(fastest, found[0])
        # lifelines stops its search at about this precision.
        target(f"difference from {name}", difference(numbers(fit), found[1]), at_most=1e-4)
    target("time / the faster peer's", seconds / fastest, at_most=0.2)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, master(Path(folder)):
        compare(Path(folder))
    finish()
