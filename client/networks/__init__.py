"""Networks: sites join once, and then answer analysts' questions. Each question runs as a study by rows.

`members` makes a network and takes a member into it. `keys` and `envelopes` are its cryptography, with no I/O.
An analyst's side is `asking`, and `local` runs a whole network on one machine. A site's side has these parts:

serving      keeps the site connected. `changes` compares its table with the one that its steward agreed to.
answering    takes one question to its signed answer, or to a pause. `explaining` words a refusal for the analyst.
admission    decides with the other sites whether to answer now, and `hiding` which columns may be read
overlaps     compares a question with the ledger, on the sets that `row_sets` finds in the table
steward      stores and posts a steward's decisions. `reasons` and `wording` have what a steward reads.
"""
