"""Models drawn at random from the whole formula language, on made-up tables in which a few rows are rare."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from orthofit.client.inputs.tables.formulas.operations import FUNCTIONS

# Each column of numbers with bounds that hold even its planted values, and some values that are typical of it.
NUMBERS = {
    "age": ((0, 400), (35, 49, 50, 51, 65, 79)),
    "sbp": ((0, 3000), (110, 130.5, 150, 175)),
    "dose": ((0, 5000), (1, 2, 3, 6)),
    "redose": ((0, 5000), (1, 2, 3, 6)),
    "stage": ((0, 10), (1, 2, 3)),
}
CODES = ("smoker", "hiv")
WARDS = ("east", "north", "west")
TARGETS = {"gaussian": "y", "binomial": "ill", "poisson": "visits"}


@dataclass(frozen=True)
class Case:
    """`model` has the keywords of `study`. `planted` says what is rare in the `tables`."""

    seed: int
    tables: list
    model: dict
    planted: list

    def __str__(self):
        return f"seed {self.seed}: {self.model}, sites of {list(map(len, self.tables))}, with {self.planted}"


def _pick(rng, options):
    options = list(options)
    return options[rng.integers(len(options))]


def _people(rng, rows):
    dose, stage = rng.gamma(3, 1, rows).round(2) + 0.05, rng.integers(1, 4, rows).astype(float)
    frame = pd.DataFrame(
        {
            "age": rng.integers(20, 81, rows).astype(float),
            "sbp": rng.normal(130, 18, rows).round(1),
            "dose": dose,
            "redose": (dose * rng.lognormal(0, 0.4, rows)).round(2) + 0.01,
            "stage": stage,
            "smoker": rng.binomial(1, 0.4, rows).astype(float),
            "hiv": rng.binomial(1, 0.2, rows).astype(float),
            "ward": rng.choice(WARDS, rows).astype(object),
            "w": _pick(rng, [rng.uniform(0.5, 3, rows), rng.integers(1, 4, rows).astype(float), np.ones(rows)]),
            "time": rng.uniform(0.2, 1.5, rows).round(2),
        }
    )
    eta = 0.02 * (frame.age - 50) + 0.15 * frame.dose - 0.5 * frame.smoker + 0.3 * (frame.ward == "west") - 0.4
    y, ill = eta + rng.normal(5, 1, rows), rng.binomial(1, 1 / (1 + np.exp(-eta)))
    return frame.assign(y=y, ill=ill.astype(float), visits=rng.poisson(np.exp(eta + 0.5)).astype(float))


def _plant(rng, frame, used, sites):
    """Make one row rare, or a few, in one of the `used` columns. Returns what was done."""
    column, among = _pick(rng, used), _pick(rng, [frame.index, _pick(rng, sites)])
    rows = rng.permutation(among)[: _pick(rng, [1, 1, 1, 2, 3, 4, 6])]
    if column == "ward":
        kind, value = "a rare level", "south"
    elif column in (*CODES, "ill"):
        kind, value, frame[column] = "a rare code", 1.0, 0.0
    elif column == "w":
        kind, value = _pick(rng, [("zero weights", 0.0), ("heavy weights", _pick(rng, [8.0, 100.0, 1e6]))])
        if rng.random() < 0.3:
            frame.loc[rng.random(len(frame)) < 0.3, "w"] = 0.0
    elif rng.random() < 0.08:
        kind, value = "missing values", np.nan
    elif column == "stage":
        kind, value, frame[column] = "a rare third value", 3.0, frame.stage.clip(1, 2)
    elif column in ("dose", "redose") and rng.random() < 0.5:
        noise = _pick(rng, [0, 0, 1e-9, 1e-3]) * rng.random(len(frame))
        kind, column, frame["redose"] = "near-equal columns", "redose", frame.dose + noise
        value = frame.redose[rows] + _pick(rng, [1e-6, 0.1, 2])
    elif column == "age" and rng.random() < 0.5:
        kind, value, frame[column] = "a lone value", 50.0, frame.age.replace(50.0, 52.0)
    elif rng.random() < 0.2:
        kind, value, frame[column] = "a nearly constant column", frame[column][rows] + 1, _pick(rng, [1.0, 3.0])
    else:
        top = NUMBERS[column][0][1] if column in NUMBERS else 60 if column == "time" else 3000
        kind, value = "outliers", np.minimum(frame[column].max() * _pick(rng, [1.3, 3, 20, 300]), top).round()
    frame.loc[rows, column] = value
    return f"{kind} in {column} ({len(rows)})"


class _Writer:
    """Writes the pieces of one formula. Few columns make it likely that two terms read the same one."""

    def __init__(self, rng):
        self.rng = rng
        self.columns = rng.choice(list(NUMBERS), rng.integers(1, 5), replace=False).tolist()
        if rng.random() < 0.15:
            self.columns += ["dose", "redose"]

    def one_of(self, *writers):
        return _pick(self.rng, writers)()

    def pick(self, *options):
        return _pick(self.rng, options)

    def column(self):
        return self.pick(*self.columns)

    def comparison(self, x=None):
        x = x or self.column()
        first, second = sorted(self.rng.choice(NUMBERS[x][1], 2, replace=False).tolist())
        return self.pick(
            *[f"{x} {sign} {self.pick(first, second)}" for sign in ("<", "<=", ">", ">=", "==", "!=")],
            f"{first} < {x} <= {second}",
            f"{x} {self.pick('in', 'not in')} [{first}, {second}]",
            f"ward {self.pick('==', '!=')} '{self.pick(*WARDS)}'",
            f"ward {self.pick('in', 'not in')} ['east', 'west']",
            f"{self.pick(*CODES)} == 1",
        )

    def condition(self, test):
        return self.one_of(
            *[test] * 4,
            lambda: f"({test()}) {self.pick('and', 'or', '&', '|')} ({test()})",
            lambda: f"{self.pick('not ', '~')}({test()})",
        )

    def number(self, x=None):
        x = x or self.column()
        forms = [
            "log({})",
            "log(1 + {})",
            "sqrt({})",
            "center({})",
            "scale({})",
            "standardize({})",
            "I(({} - 50) / 10)",
        ]
        return self.pick(*["{}"] * 6, *forms, "scale(log({}))", "scale({}, center=False)", "Q('{}')").format(x)

    def category(self):
        coded = self.pick("C(stage)", "C(stage, levels=[1, 2, 3])", "C(hiv)", "C(ward, Treatment('north'))")
        return self.pick("ward", "C(ward)", coded, coded, *CODES, f"I({self.condition(self.comparison)})")

    def spline(self, x, argument=None):
        (low, high), typical = NUMBERS[x]
        knots = sorted(self.rng.choice(typical, self.rng.integers(0, 3), replace=False).tolist())
        degree = self.pick(1, 1, 2, 3, 0 if knots else 4)
        return f"bs({argument or x}, knots={knots}, degree={degree}, lower_bound={low}, upper_bound={high})"

    def curve(self):
        x = self.column()
        return self.pick(
            f"poly({x}, {self.pick(1, 2, 2, 3, 5)})",
            f"poly({x}, {self.pick(2, 3)}, raw=True)",
            f"({x} + I({x} ** {self.pick(2, 2, 3)}))",
            f"({self.number(x)} + {self.number(x)})",
            f"({self.number(x)} * I({self.comparison(x)}))",
            f"(I({self.comparison(x)}) + I({self.comparison(x)}))",
            f"I({x} ** 2)",
            self.spline(x),
        )

    def plain_term(self):
        def factor():
            return self.one_of(self.number, self.category)

        def product():
            return self.pick(":", "*", "*", "/").join(factor() for _ in range(self.pick(2, 2, 2, 3)))

        return self.one_of(self.number, self.number, self.category, self.category, self.curve, product)

    def expression(self, depth):
        """Any operator or function, mostly on arguments for which it is finite."""
        if not depth:
            x = self.column()
            near = self.pick(*NUMBERS[x][1])
            return self.pick(x, x, x, f"({x} - {near})", f"({x} / {near})", self.pick(*CODES), f"({self.comparison()})")

        def inner():
            return self.expression(self.rng.integers(depth))

        def operand():
            return self.pick(inner(), inner(), self.pick("2", "0.5", "10", "pi", "1e-3", "1e9", "49.9999"))

        def call():
            name = self.pick(*FUNCTIONS)
            first = inner()
            if self.rng.random() < 0.9:
                if name.startswith(("log", "sqrt", "power")):
                    first = f"abs({first}) + {self.pick(1, 1, 0.001)}"
                elif name in ("arcsin", "arccos"):
                    first = f"sin({first})"
                elif name.startswith(("exp", "sinh", "cosh")):
                    first = self.pick(f"-abs({first}) / 10", f"{first} / 50", f"scale({first})")
            arguments = [first, *(operand() for _ in range(FUNCTIONS[name][1] - 1))]
            return f"{self.pick('', '', 'np.')}{name}({', '.join(arguments)})"

        def compared():
            return f"{inner()} {self.pick('<', '<=', '>', '>=', '==', '!=')} {operand()}"

        return self.one_of(
            *[call] * 5,
            *[lambda: f"({inner()} {self.pick('+', '-', '*', '*', '/', '//', '%')} {operand()})"] * 4,
            lambda: f"({inner()} ** {self.pick(2, 3, 4, 40, -1, 0.5)})",
            lambda: f"({self.pick('+', '-')}{inner()})",
            lambda: f"({self.condition(compared)})",
            lambda: f"{self.pick('center', 'scale', 'standardize')}({inner()})",
        )

    def free_term(self):
        inner = self.expression(self.pick(1, 1, 2, 2, 3))
        return self.pick(
            *[f"I({inner})"] * 6,
            f"{{{inner}}}",
            f"center({inner})",
            f"poly({inner}, 2)",
            f"C(sign({inner}))",
            f"C({self.column()} // {self.pick(2, 25, 60)})",
            f"I({inner}){self.pick(':', '*')}{self.category()}",
            f"{self.curve()}{self.pick(':', '*')}{self.category()}",
            self.spline("stage", f"abs({self.pick('sin', 'tanh')}({inner})) * 4"),
        )

    def target(self, family, free):
        y = TARGETS[family]
        if self.rng.random() < 0.7:
            return y
        inner = self.expression(self.pick(1, 2))
        plain, others = {
            "gaussian": (["log(1 + visits)", "scale(y)", "I(y > 5)"], [f"I(y + {inner} / 1000)", f"I(y * {inner})"]),
            "binomial": (["I(y > 5)", "I(visits > 0)", "I(ill and y > 4)"], [f"I(y + sin({inner}) > 5)"]),
            "poisson": (["I(visits * ill)", "sqrt(visits)"], [f"I(visits + ({inner} > 1))", "minimum(visits, 3)"]),
        }[family]
        return self.pick(*(others if free else plain))


def odd_model(seed):
    rng = np.random.default_rng([seed, 0])
    writer, family, free = _Writer(rng), _pick(rng, ["gaussian", *TARGETS]), rng.random() < 0.6
    terms = [writer.plain_term() for _ in range(_pick(rng, [0, 1, 1, 2] if free else [1, 1, 2, 2, 3]))]
    model = {"family": family}
    if free and rng.random() < 0.3:
        model["weights"] = "w"
    if rng.random() < 0.2 and (free or family == "gaussian"):
        if rng.random() < 0.3:
            model["offset"] = "time"
        else:
            terms.append(f"offset({writer.pick('log(time)', f'tanh({writer.expression(1)})' if free else 'time')})")
    if free and (len(model) == 1 or rng.random() < 0.5):
        terms += [writer.free_term() for _ in range(_pick(rng, [1, 1, 2]))]
    no_intercept = " - 1" * bool(terms and rng.random() < 0.12)
    model["formula"] = f"{writer.target(family, free)} ~ {' + '.join(terms) or 1}{no_intercept}"
    if rng.random() < 0.12:
        model["errors"] = "HC1"
    tiny = 0.05 if free else 0.25  # a tiny site refuses nearly every free-form model
    ranges = [(1, 16) if rng.random() < tiny else _pick(rng, [(20, 60), (60, 250)]) for _ in range(rng.integers(2, 6))]
    sizes = [int(rng.integers(*each)) for each in ranges]
    sizes[rng.integers(len(sizes))] += 10
    frame = _people(rng, sum(sizes))
    used = [name for name in frame if name in model.values() or name in re.findall(r"\w+", model["formula"])]
    sites = np.split(np.arange(len(frame)), np.cumsum(sizes)[:-1])
    planted = [_plant(rng, frame, used, sites) for _ in range(_pick(rng, [0, 1, 1, 1, 2]))]
    return Case(seed, [frame.iloc[rows] for rows in sites], model, planted)
