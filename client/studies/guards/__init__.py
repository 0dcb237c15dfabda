"""The guards, by which a seat decides whether sums over its rows may leave. docs/privacy.md states their rules.

classify   what a model's formula can set apart: its cuts, its cells and its curves, and whether it is plain
cells      counts a seat's rows in those cells
clipped    the seats' joint check of the cells, which shows no exact count
leverage   finds rows that stand out among a seat's own
reach      the sets of rows that an analysis sums over, for a network's ledger
review     all that a seat can judge from its own rows alone
"""
