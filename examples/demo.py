"""A network, one owner with a very slow worker, and a study, all on the RAND Health Insurance Experiment's data."""

import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor

import statsmodels.api as sm

from orthofit.client import LocalCluster, LocalNetwork, create_study, fit, join_study


def compare(result, table):
    expected = sm.OLS(table["mdvis"], sm.add_constant(table.drop(columns="mdvis"))).fit().params
    gap = max(abs(found / known - 1) for found, known in zip(result.coefficients.values(), expected, strict=True))
    print(result.summary())
    print(f"\nIt took {result.seconds['total']:.1f} s. Largest relative difference from statsmodels: {gap:.0e}\n")


visits = sm.datasets.randhie.load_pandas().data
sites = {name: visits[start::3] for start, name in enumerate(["north", "east", "south"])}
people = visits.rename_axis("person").reset_index()
tables = {
    "insurer": people[["person", "lncoins", "idp", "lpi"]].sample(frac=0.9, random_state=1),
    "clinic": people[["person", "disea", "physlm", "mdvis"]].sample(frac=0.9, random_state=2),
}
warnings.showwarning = lambda message, *details: print(f"({message})")

with LocalCluster(workers=4, delays=[5.0]) as cluster, tempfile.TemporaryDirectory() as folder:
    print("1. A network. Three sites each hold a third of the rows, and an analyst with no table asks two questions.\n")
    with LocalNetwork(sites, master=cluster) as network:
        print(network.describe(["mdvis", "disea", "hlthp"], by="idp"), end="\n\n")
        compare(network.fit("mdvis"), visits)

    print("2. One owner, a master and four workers. The first worker waits 5 s before each answer.\n")
    compare(fit(visits, target="mdvis", master=cluster), visits)

    print("3. A study by columns on the same workers. An insurer and a clinic fit one model, and pool nothing.\n")
    invitations = create_study(folder, list(tables), "mdvis", split="columns", id="person", master=cluster)
    with ThreadPoolExecutor() as owners:
        results = list(owners.map(join_study, invitations.values(), tables.values()))
    print()
    compare(results[0], tables["insurer"].merge(tables["clinic"]).drop(columns="person"))
