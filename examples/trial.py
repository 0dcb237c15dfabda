"""Write the tables of a made-up trial at three hospitals into this folder. A seeded generator draws every number.

Each row is an imaginary patient after a stroke. The columns' names are those of the International Stroke Trial:

    PATIENT_ID  a number for each patient
    AGE, SEX    years, and F or M
    RSBP        systolic blood pressure on admission, which is missing for some
    RXASP       Y if the patient was given aspirin, and else N
    TD          days until death, or until follow-up ended
    DIED        1 if the patient died, and else 0

Aspirin multiplies the hazard of death by 0.75 here, which is far more than it did in the real trial.
This needs only NumPy, which comes with orthofit.
"""

import csv

import numpy as np

random = np.random.default_rng(0)

for first_id, (hospital, size, risk) in enumerate([("aston", 1500, 1.0), ("brook", 900, 1.3), ("carr", 600, 0.8)]):
    age, pressure = random.normal(72, 10, size).round().clip(30, 99), random.normal(160, 25, size).round()
    is_treated = random.random(size) < 0.5
    death = random.exponential(600 / (risk * np.exp(0.04 * (age - 72)) * np.where(is_treated, 0.75, 1)))
    end = random.uniform(120, 240, size)
    columns = {
        "PATIENT_ID": 10_000 * first_id + np.arange(size),
        "AGE": age.astype(int),
        "SEX": random.choice(["F", "M"], size),
        "RSBP": np.where(random.random(size) < 0.03, "", pressure.astype(int).astype(str)),
        "RXASP": np.where(is_treated, "Y", "N"),
        "TD": np.ceil(np.minimum(death, end)).astype(int),
        "DIED": (death <= end).astype(int),
    }
    with open(f"{hospital}.csv", "w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*columns.values(), strict=True)])
    print(f"{hospital}.csv: {size:,} made-up patients")
