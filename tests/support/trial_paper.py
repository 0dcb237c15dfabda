"""Fifty analyses that a paper on the International Stroke Trial would run. The list was fixed before any was tried."""

from orthofit.client.studies.analyses.describe import Describe
from orthofit.client.studies.analyses.listing import Listing
from orthofit.client.studies.analyses.survival import Survival

from .ledgers import model

BASELINE = ["AGE", "SEX", "RSBP", "RDELAY", "RCONSC", "RSLEEP", "RATRIAL", "RCT", "RVISINF", "RASP3", "STYPE"]
ADJUSTED = "AGE + SEX + RSBP + RCONSC"
SUBGROUPS = [
    "SEX == 'M'",
    "SEX == 'F'",
    "AGE < 75",
    "AGE >= 75",
    "AGE >= 80",
    "RDELAY <= 6",
    "RDELAY > 24",
    "RCONSC == 'F'",
    "RCONSC != 'F'",
    "RATRIAL == 'Y'",
    "RSBP >= 180",
    "STYPE == 'TACS'",
    "STYPE == 'LACS'",
    "RCT == 'Y'",
    "RASP3 == 'N'",
]


def logistic(formula, where=None, **options):
    return model(formula, where, family="binomial", **options)


def paper():
    return [
        # Who took part, and how they fared
        Listing(),
        Describe.of(BASELINE),
        Describe.of(BASELINE, by="RXASP"),
        Describe.of(BASELINE, by="RXHEP"),
        Describe.of(["ID14", "DIED", "OCCODE"], by="RXASP"),
        Describe.of(["AGE", "SEX", "RSBP", "RCONSC"], by="DIED"),
        # The main outcomes
        logistic("ID14 ~ RXASP"),
        logistic(f"ID14 ~ RXASP + {ADJUSTED}"),
        logistic("DIED ~ RXASP"),
        logistic(f"DIED ~ RXASP + {ADJUSTED}"),
        logistic("I(OCCODE <= 2) ~ RXASP", "OCCODE in [1, 2, 3, 4]"),
        logistic(f"I(OCCODE <= 2) ~ RXASP + {ADJUSTED}", "OCCODE in [1, 2, 3, 4]"),
        logistic("ID14 ~ RXHEP"),
        logistic(f"DIED ~ I(RXHEP != 'N') + {ADJUSTED}"),
        logistic("DIED ~ RXASP * I(RXHEP != 'N')"),
        # Subgroups, and tests of interaction
        *(logistic("DIED ~ RXASP + AGE", where) for where in SUBGROUPS),
        logistic("DIED ~ RXASP * SEX + AGE"),
        logistic("DIED ~ RXASP * I(AGE >= 75)"),
        logistic("DIED ~ RXASP * RCONSC + AGE"),
        logistic("DIED ~ RXASP * RATRIAL + AGE"),
        logistic("ID14 ~ RXASP * RDELAY"),
        # Prognosis, and checks of the model
        logistic(f"DIED ~ {ADJUSTED} + RATRIAL + RVISINF + STYPE"),
        logistic("DIED ~ RXASP + AGE + I(AGE ** 2) + SEX"),
        logistic("ID14 ~ I(RSBP < 140) + I(RSBP >= 180) + AGE"),
        logistic(f"DIED ~ RXASP + {ADJUSTED}", cluster=["HOSPNUM"]),
        model("RSBP ~ AGE + SEX + RATRIAL + STYPE"),
        model("RDELAY ~ RSLEEP + RCT + RCONSC", robust=True),
        # Time to death
        Survival.of("TD", "DIED", step=30),
        Survival.of("TD", "DIED", by="RXASP", step=30),
        Survival.of("TD", "DIED", by="RCONSC", step=30),
        Survival.of("TD", "DIED", by="RXASP", where="AGE >= 80", step=30),
        model("Surv(TD, DIED) ~ RXASP"),
        model(f"Surv(TD, DIED) ~ RXASP + {ADJUSTED}"),
        model("Surv(TD, DIED) ~ RXASP + RXHEP + AGE + strata(RCONSC)"),
        model("Surv(TD, DIED) ~ RXASP * SEX + AGE"),
        model("Surv(TD, DIED) ~ RXASP + AGE", "RATRIAL == 'Y'"),
    ]
