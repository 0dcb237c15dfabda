"""Fit the RAND Health Insurance Experiment's data on four workers, one of which is very slow."""

import statsmodels.api as sm

from orthofit.client import LocalCluster, fit

table = sm.datasets.randhie.load_pandas().data

with LocalCluster(workers=4, delays=[5.0]) as cluster:
    print("Started a master and four workers. The first waits 5 s before each answer.\n")
    result = fit(table, target="mdvis", master=cluster)

print(result.summary())

expected = sm.OLS(table["mdvis"], sm.add_constant(table.drop(columns="mdvis"))).fit().params
gap = max(abs(found / known - 1) for found, known in zip(result.coefficients.values(), expected, strict=True))
print(f"\nSolving took {result.seconds['solve']:.1f} s. Largest relative difference from statsmodels: {gap:.0e}")
