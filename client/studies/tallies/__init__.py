"""The steps of analyses that count and summarise, and fit no model: first tables and survival curves.

`columns` reads a site's columns and agrees on their coding with the others. `groups` sorts the rows into groups that
are large enough. `summaries` pools a first table, with `quartiles` from counts below probes, and `curves` pools
Kaplan-Meier curves and the log-rank test.
"""
