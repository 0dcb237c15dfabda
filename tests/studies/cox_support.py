"""Seeded tables for Cox models, and what R makes of them.

Run this file with Rscript on the path to write cox_from_r.json again. It was made with R's survival 3.8.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.duration.hazard_regression import PHReg

FROM_R = Path(__file__).with_name("cox_from_r.json")
TERMS = "age + smoker + ward"

# Each has the table, our formula, and the flags. R gets the same formula, with the site in its strata.
CASES = {
    "heavy ties": ("patients", f"Surv(month, died) ~ {TERMS}", {}),
    "weights": ("patients", f"Surv(month, died) ~ {TERMS}", {"weights": "w"}),
    "robust": ("patients", f"Surv(time, died) ~ {TERMS}", {"robust": True}),
    "robust weights": ("patients", f"Surv(month, died) ~ {TERMS}", {"weights": "w", "robust": True}),
    "strata": ("patients", "Surv(month, died) ~ age + strata(ward, smoker)", {}),
    "small strata": ("patients", "Surv(time, died) ~ age + smoker + strata(family)", {"weights": "w"}),
    "offset": ("patients", "Surv(month, died) ~ age * smoker + offset(log(w))", {}),
    "large column": ("patients", "Surv(time, died) ~ cost + shifted + smoker", {}),
    "late entry": ("patients", f"Surv(entry, exit, died) ~ {TERMS}", {}),
    "late entry in strata": ("patients", "Surv(entry, exit, died) ~ age + strata(ward)", {"robust": True}),
    "spells": ("spells", f"Surv(start, stop, died) ~ dose + {TERMS}", {"cluster": ("person",)}),
    "weighted spells": ("spells", "Surv(start, stop, died) ~ dose + age", {"cluster": ("person",), "weights": "w"}),
}

_SCRIPT = """
library(survival); a <- commandArgs(TRUE); d <- read.csv(a[1])
formula <- as.formula(if (grepl("strata", a[2])) sub("strata(", "strata(site, ", a[2], fixed=TRUE)
                      else paste(a[2], "+ strata(site)"))
fit <- eval(parse(text=sprintf("coxph(formula, d, eps=1e-13, toler.chol=1e-14, iter.max=50, timefix=FALSE, %s)", a[3])))
numbers <- list(coef(fit), sqrt(diag(vcov(fit))), fit$loglik, fit$wald.test,
                cox.zph(fit, transform="identity")$table[, "chisq"])
for (each in numbers) cat(sprintf("%.13g", each), "\\n")
"""


def patients(rows=450, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "site": np.arange(rows) * 3 // rows,
            "family": np.arange(rows) // 5,
            "age": rng.normal(50, 10, rows),
            "smoker": rng.integers(0, 2, rows),
            "ward": rng.choice(["east", "north", "west"], rows),
            "w": rng.uniform(0.5, 3, rows),
            "cost": rng.gamma(9, 1e6 / 9, rows),
            "entry": rng.uniform(0, 20, rows),
        }
    )
    eta = 0.04 * (frame.age - 50) + 0.5 * frame.smoker - 0.4 * (frame.ward == "west") + 0.3 * frame.site
    death, end = rng.exponential(20 * np.exp(-eta)), rng.uniform(5, 30, rows)
    time = np.minimum(death, end)
    times = {"time": time, "month": np.floor(time / 3), "exit": frame.entry + time}
    return frame.assign(**times, died=(death < end).astype(int), shifted=frame.age + 1e6)


def spells(seed=1):
    """A row for each of a person's spans of up to six months, with the dose taken in it."""
    people = patients(240, seed).assign(end=lambda frame: np.ceil(frame.time), person=lambda frame: frame.index)
    frame = people.loc[people.index.repeat(np.ceil(people.end / 6))].reset_index(drop=True)
    start = 6 * frame.groupby("person").cumcount()
    stop, dose = np.minimum(start + 6, frame.end), np.random.default_rng(seed).gamma(3, 1, len(frame))
    return frame.assign(start=start, stop=stop, died=frame.died * (stop == frame.end), dose=dose)


def by_site(frame):
    return [rows for _, rows in frame.groupby("site")]


def from_r(case):
    return json.loads(FROM_R.read_text())[case]


def assert_like_r(fit, case):
    ratio = fit.tests["likelihood_ratio"]["statistic"]
    found = {
        "coefficients": [value for value in fit.coefficients.values() if value is not None],
        "std_errors": [value for value in fit.std_errors.values() if value is not None],
        "log_likelihoods": [fit.log_likelihood - ratio / 2, fit.log_likelihood],
        "wald": [fit.tests["wald"]["statistic"]],
        "proportional_hazards": [test["statistic"] for test in fit.proportional_hazards.values()],
    }
    for name, values in found.items():
        np.testing.assert_allclose(values, from_r(case)[name], rtol=1e-8, err_msg=name)


def peer(frame, columns=("age", "smoker"), time="month"):
    return PHReg(frame[time], frame[list(columns)], frame.died, strata=frame.site, ties="efron")


def assert_like_statsmodels(fit, frame, **model):
    expected = peer(frame, **model).fit()
    np.testing.assert_allclose(list(fit.coefficients.values()), expected.params, rtol=1e-7)
    np.testing.assert_allclose(list(fit.std_errors.values()), expected.bse, rtol=1e-7)


def _ask_r(table, formula, flags):
    options = [f"robust={str(bool(flags.keys() - {'weights'})).upper()}"]
    options += ["weights=w"] * ("weights" in flags) + [f"cluster={name}" for name in flags.get("cluster", ())]
    options += ["id=seq_along(site)"] * ("robust" in flags)  # each row is a person
    with tempfile.TemporaryDirectory() as folder:
        (script := Path(folder, "fit.R")).write_text(_SCRIPT)
        {"patients": patients, "spells": spells}[table]().to_csv(path := Path(folder, "table.csv"), index=False)
        command = ["Rscript", script, path, formula, ", ".join(options)]
        lines = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True).stdout.splitlines()
    names = ("coefficients", "std_errors", "log_likelihoods", "wald", "proportional_hazards")
    return {name: list(map(float, line.split())) for name, line in zip(names, lines, strict=True)}


if __name__ == "__main__":
    entries = (f" {json.dumps(name)}: {json.dumps(_ask_r(*case))}" for name, case in CASES.items())
    FROM_R.write_text("{\n" + ",\n".join(entries) + "\n}\n")
