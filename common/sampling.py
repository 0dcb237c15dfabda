"""The size of a row sketch, which the owner and the master must agree on."""


def sketch_rows(rows: int, columns: int) -> int:
    """An eighth of the rows, held between 4 and 200 per column."""
    return min(rows, max(4 * (columns + 1), min(rows // 8, 200 * (columns + 1))))
