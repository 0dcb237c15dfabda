"""Networks: sites join once, and then answer analysts' questions. Each question runs as a study by rows.

`members` makes a network and takes a member into it. `keys` and `envelopes` are its cryptography, with no I/O.
An analyst's side is `asking`. A site's is `serving`, which keeps it connected, and `answering`, which takes one
question through `admission` to its answer. `local` runs a whole network on one machine.
"""
