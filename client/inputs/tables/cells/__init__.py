"""Parsing raw cells into float64: numbers, dates, times and the codes of categories.

`scan.scan_table` reads a table with one `columns.ColumnParser` per column. `forms` works out how a column's values
are written, and `numerals`, `dates`, `levels` and `identifiers` each parse one sort of cell. `sentinels` looks for
numbers that may stand for missing values, and `outcomes` knows which of two words names an event. `singles` widens
numbers in single precision.
"""
