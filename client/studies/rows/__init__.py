"""A study by rows: the owners hold the same columns for different people, and fit the table that none of them has.

`program` lists the steps in order. Before them, `site` reads the owner's own table, and `own_check` looks for rows that
stand out in it. Then `columns` unites the sites' columns and levels, `guards` refuses a study that would single someone
out, and `design` builds the same design at each site. `moments` pools the centres, from a `reduction` of each site's
rows. `triangle` finds the pooled triangular factor, from which `least_squares` or `newton` reaches the `outcome`. They
go over the site's rows in `passes`, and `sandwich` pools their robust and clustered errors. Newton's method runs the
loop in `descent`, with steps from `moves`, and gets its null model from `baseline`. `earlier_guards` serves invitations
before version 4.
"""
