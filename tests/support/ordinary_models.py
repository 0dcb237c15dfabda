"""Models such as an epidemiologist would write, drawn at random for three public data sets.

The shares here were fixed before any of these models was run. Do not tune them to a figure.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .studies import hospital_files, split, write_sites


@dataclass(frozen=True)
class Measure:
    """A column of numbers, with what someone who knows it would write. `log` is None if it has no sensible one."""

    name: str
    middle: float
    unit: float
    cuts: tuple
    bounds: tuple
    log: str | None


@dataclass(frozen=True)
class DataSet:
    """`targets` are by family, each with the column that it reads. `extras` are weights and offsets, by family."""

    targets: dict
    measures: list
    categories: list
    ratios: list
    extras: dict


DATA_SETS = {
    "hospitals": DataSet(
        targets={
            "gaussian": [("thalach", "thalach"), ("log(thalach)", "thalach"), ("trestbps", "trestbps")],
            "binomial": [("I(num > 0)", "num"), ("I(num > 0)", "num"), ("exang", "exang")],
            "poisson": [("num", "num")],
        },
        measures=[
            Measure("age", 55, 10, (45, 55, 65), (20, 90), "log(age)"),
            Measure("trestbps", 130, 10, (120, 140, 160), (0, 220), None),
            Measure("chol", 200, 38.67, (200, 240, 300), (0, 700), None),
            Measure("thalach", 140, 10, (120, 140, 160), (50, 220), "log(thalach)"),
            Measure("oldpeak", 1, 0.5, (0.5, 1, 2), (-3, 7), None),
        ],
        categories=["sex", "C(sex)", "C(cp)", "exang", "fbs", "C(restecg)", "C(slope)"],
        ratios=["I(thalach / (220 - age))", "I(trestbps / thalach)", "I(chol / age)"],
        extras={},
    ),
    "randhie": DataSet(
        targets={
            "gaussian": [("mdvis", "mdvis"), ("log(1 + mdvis)", "mdvis"), ("disea", "disea")],
            "binomial": [("I(mdvis > 0)", "mdvis"), ("I(mdvis >= 5)", "mdvis"), ("hlthp", "hlth")],
            "poisson": [("mdvis", "mdvis")],
        },
        measures=[
            Measure("disea", 11, 5, (5, 10, 20), (0, 60), "log(disea + 1)"),
            Measure("lpi", 5, 2, (4, 6, 6.5), (0, 8), None),
            Measure("fmde", 4, 2, (5, 6, 7), (0, 9), None),
            Measure("lncoins", 2, 2, (1, 3.5, 4), (0, 5), None),
        ],
        categories=["idp", "C(idp)", "physlm", "hlthg", "hlthf", "hlthp"],
        ratios=["I(fmde / (1 + lpi))", "I(lpi / (1 + lncoins))"],
        extras={family: [{"weights": "ipw"}] for family in ("gaussian", "binomial", "poisson")},
    ),
    "trial": DataSet(
        targets={
            "gaussian": [("RSBP", "RSBP"), ("log(RSBP)", "RSBP"), ("RDELAY", "RDELAY")],
            "binomial": [("DIED", "DIED"), ("ID14", "ID14"), ("I(OCCODE in [1, 2])", "OCCODE")],
            "poisson": [("DIED", "DIED")],
        },
        measures=[
            Measure("AGE", 70, 10, (60, 70, 80), (15, 100), "log(AGE)"),
            Measure("RSBP", 160, 10, (140, 160, 180), (60, 300), "log(RSBP)"),
            Measure("RDELAY", 20, 6, (6, 12, 24), (0, 48), "log(RDELAY)"),
        ],
        categories=["RXASP", "SEX", "C(RCONSC)", "C(STYPE)", "RATRIAL", "C(RXHEP)", "RVISINF", "RSLEEP"],
        ratios=["I(RSBP / AGE)"],
        extras={
            "gaussian": [{"weights": "ipw"}],
            "binomial": [{"weights": "ipw"}],
            "poisson": [{"offset": "log_days"}],
        },
    ),
}


def write_data_sets(shared_data, folder):
    """Each data set's files by site. `ipw` is one over the chance of one's own exposure, within groups."""

    def ipw(frame, exposure, groups):
        alike, exposed_alike = (frame.groupby(by)[exposure].transform("size") for by in (groups, [groups, exposure]))
        return alike / exposed_alike

    rand = pd.read_csv(shared_data / "tables" / "randhie.csv")
    rand["ipw"] = ipw(rand, "idp", "hlthg")
    trial = pd.read_csv(shared_data / "trial" / "ist.csv")
    trial = trial.assign(ipw=ipw(trial, "RCT", "RCONSC"), log_days=np.log(trial.TD + 1))
    countries = trial.COUNTRY.where(trial.COUNTRY.isin(["UK", "ITAL", "SWIT", "POLA", "NETH"]), "rest")
    return {
        "hospitals": hospital_files(shared_data, folder),
        "randhie": write_sites(folder, {f"rand{number}": part for number, part in enumerate(split(rand, 4), 1)}),
        "trial": write_sites(folder, dict(list(trial.groupby(countries)))),
    }


def _pick(rng, options, shares=None):
    return options[rng.choice(len(options), p=shares)]


def _term(rng, measure):
    """One of the usual ways to put a measure in a model."""
    x, (low, high) = measure.name, measure.bounds
    knots = [list(measure.cuts), [measure.cuts[1]], [measure.cuts[0], measure.cuts[2]]]
    bounds = f"lower_bound={low}, upper_bound={high}"
    forms = {
        x: 0.40,
        measure.log or f"center({x})": 0.10,
        f"I({x} / {measure.unit})": 0.06,
        f"I(({x} - {measure.middle}) / {measure.unit})": 0.05,
        f"scale({x})": 0.07,
        f"I({x} >= {_pick(rng, measure.cuts)})": 0.09,
        f"I({x} >= {measure.cuts[0]}) + I({x} >= {measure.cuts[2]})": 0.04,
        f"{x} + I({x} ** 2)": 0.07,
        f"poly({x}, {_pick(rng, [2, 2, 3])})": 0.06,
        f"bs({x}, knots={_pick(rng, knots)}, degree={_pick(rng, [1, 3, 3])}, {bounds})": 0.06,
    }
    return _pick(rng, list(forms), list(forms.values()))


def ordinary_model(seed):
    """The name of a data set, and the keywords of `study`."""
    rng = np.random.default_rng([seed, 1])
    name = list(DATA_SETS)[seed % len(DATA_SETS)]
    data, family = DATA_SETS[name], _pick(rng, ["gaussian", "binomial", "poisson"], [0.35, 0.45, 0.2])
    target, taken = _pick(rng, data.targets[family])
    measures = [each for each in data.measures if taken not in each.name]
    measures = [measures[at] for at in rng.permutation(len(measures))[: rng.integers(1, 4)]]
    by_column = {each.removeprefix("C(").rstrip(")"): each for each in rng.permutation(data.categories).tolist()}
    categories = [each for column, each in by_column.items() if taken not in column][: rng.integers(1, 5)]
    terms = [_term(rng, each) for each in measures] + categories
    if rng.random() < 0.3:  # one two-way interaction, of terms that are in the model
        first = _pick(rng, range(len(measures), len(terms)))
        second = _pick(rng, [at for at in range(len(terms)) if at != first])
        terms.append(f"{terms[first]}:({terms[second]})")
    if rng.random() < 0.12 and (ratios := [each for each in data.ratios if taken not in each]):
        terms.append(_pick(rng, ratios))
    model = {"formula": f"{target} ~ {' + '.join(terms)}", "family": family, "robust": bool(rng.random() < 0.2)}
    if family in data.extras and rng.random() < (0.7 if "offset" in data.extras[family][0] else 0.12):
        model |= _pick(rng, data.extras[family])
    return name, model
