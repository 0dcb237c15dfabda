"""Studies: several owners fit one model through a master that none of them trusts.

    protocol/   a seat's state machine, the sealing of its messages, and secure sums. No I/O.
    tables/     the fingerprint of an owner's table
    guards/     the checks by which a seat decides whether its sums may leave
    columns/    the program that a seat runs when the owners hold different columns, with its uploads and jobs
    rows/       the program that a seat runs when the owners hold different rows. No I/O but reading its own table.

The files at this level give a seat a journal and a mailbox, and a user something to read.
"""
