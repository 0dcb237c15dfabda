"""File formats and data frames, each read as a `Table` of raw cells.

`sources.open_table` recognises the format and picks the reader: `delimited` (with `decoding` and `code_pages`),
`workbook`, `parquet`, `statistical` (with `readstat_process` and `readstat_pieces`), `r_data` (with `r_objects`),
`arrays` or `frames`. `statistical` and `r_data` share `labelled` for value labels, and `time_formats` for dates and
times. `layout` finds the header and the footnotes, and `vectors` adds a caller's own columns. What the cells mean is
left to `cells`.
"""
