"""From sites' tables to a paper's report, with all sites on this machine.

    python examples/trial.py
    python examples/paper.py aston.csv brook.csv carr.csv

Any tables with the columns of the International Stroke Trial will do. The plots need Matplotlib.
"""

import sys
from pathlib import Path

from orthofit.client import LocalNetwork

if len(sys.argv) < 3:
    sys.exit(__doc__)

with LocalNetwork({Path(table).stem: table for table in sys.argv[1:]}) as network:
    print(network.describe(["AGE", "SEX", "RSBP"], by="RXASP", label="Who took part"))

    death = {"formula": "DIED ~ RXASP + AGE + SEX", "family": "binomial"}
    print(network.fit(**death, label="Death by the end of follow-up").to_text("markdown"))
    network.fit(**death, where="AGE >= 80", label="Patients of 80 or more")
    network.fit(**death, per_site=True, label="Do the sites agree?")

    network.survival("TD", "DIED", by="RXASP", step=30, label="Survival by treatment")
    network.fit(formula="Surv(TD, DIED) ~ RXASP + AGE + SEX + RSBP", label="Hazard of death")

    network.report("report.html")
    print("\nWrote report.html")
