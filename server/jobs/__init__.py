"""Jobs from their request to their stored result.

`runner` gives the state machine in `scheduling` a clock and a disk. The other files prepare, report and save its jobs,
and share the master's memory out among them.
"""
