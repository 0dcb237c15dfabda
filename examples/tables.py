"""Write the manual's example tables into this folder. They are made up: a seeded generator draws every number.

Each row is an imaginary person. The columns' names are those of the RAND Health Insurance Experiment, whose real
data `make demo` fits:

    mdvis    visits to a doctor in a year
    lncoins  log(1 + the percentage of a bill that the person pays)
    idp      1 if the plan has a deductible
    lpi      log of a yearly payment for taking part
    physlm   1 if the person has a physical limitation
    disea    number of chronic diseases

This needs only NumPy, which comes with orthofit.
"""

import numpy as np

PEOPLE = 20_000
random = np.random.default_rng(0)

features = {
    "lncoins": np.log1p(random.choice([0, 25, 50, 95], PEOPLE)),
    "idp": random.binomial(1, 0.25, PEOPLE),
    "lpi": random.uniform(3, 7, PEOPLE),
    "physlm": random.binomial(1, 0.12, PEOPLE),
    "disea": random.negative_binomial(4, 0.27, PEOPLE),
}
# A Poisson fit of mdvis on all five columns finds these slopes again, and an intercept of 0.7.
slopes = {"lncoins": -0.05, "idp": -0.25, "lpi": 0.03, "physlm": 0.3, "disea": 0.03}
mean = np.exp(0.7 + sum(slope * features[name] for name, slope in slopes.items()))
columns = {"person": np.arange(PEOPLE), "household": np.arange(PEOPLE) // 4, "mdvis": random.poisson(mean), **features}


def write(file, names, rows=slice(None)):
    table = np.column_stack([columns[name][rows] for name in names])
    np.savetxt(file, table, fmt="%.6g", delimiter=",", header=",".join(names), comments="")
    print(f"{file}: {len(table):,} made-up rows of {', '.join(names)}")


write("visits.csv", ["mdvis", *features])
write("households.csv", ["household", "mdvis", *features])

# The same columns, for different people.
for start, site in enumerate(["north", "east", "south"]):
    write(f"{site}.csv", ["mdvis", *features], slice(start, None, 3))

# A site that codes two of them in its own way.
columns["DEDUCT"] = 2 - features["idp"]
columns["disea"] = np.where(np.arange(PEOPLE) % 100 == 2, 999, features["disea"])
write("west.csv", ["mdvis", "DEDUCT", "disea"], slice(2, None, 3))
columns["disea"] = features["disea"]

# Different columns, in different orders, and not quite for the same people.
write("insurer.csv", ["person", "lncoins", "idp", "lpi"], random.permutation(PEOPLE)[: PEOPLE * 9 // 10])
write("clinic.csv", ["person", "disea", "physlm", "mdvis"], random.permutation(PEOPLE)[: PEOPLE * 9 // 10])
