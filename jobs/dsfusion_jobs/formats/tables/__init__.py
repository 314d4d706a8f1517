"""Tables: delimited text in any common dialect, JSON Lines, Parquet and ORC.

``listing`` finds a table's files, ``splitting`` cuts the large ones into pieces, and ``pieces`` reads a piece
as blocks of rows. ``reader`` does all that for a table that fits in memory.
"""
