"""Tables: delimited text in any common dialect, and Parquet."""
