"""The last stage: coefficients become what the user sees. Nothing here talks to a master.

inference    statistics and tests, from a triangular factor; `covariance` and `sandwich` have the kinds of error
factor       a factor of the whole table, from which `linear` fits any sub-model
penalties    a penalty's path and the choice of its strength; `lasso` has the solver
families     the binomial and Poisson likelihoods
maximum      what follows from a search for their maximum; `separation` describes one that lies at infinity
fit          the `Fit`: its `figures`, with tests from `distributions`; `summary` and `plots` show it
model        the part of a fit that predicts, and can be saved
"""
