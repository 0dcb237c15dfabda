"""The master's part in studies.

`mailbox` passes sealed messages between seats, by the `rules` and with the `store`. A study by columns also has data
sets and jobs: `parts` holds those, helped by `matching` and `assembly`.
"""
