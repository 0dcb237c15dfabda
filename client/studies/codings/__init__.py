"""Sites that code one column in different ways, in a study by rows.

Each site shows how it codes its columns (`survey`). From those `Coding` records every seat works out the same
`agreement`: what can be translated for certain, such as codes into another site's labels. Each applies its part of that
to its own rows (`recoding`). What still looks like another coding is a `mismatch`, with `advice` for a dictionary.
"""
