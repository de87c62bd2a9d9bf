"""Tables: delimited text, workbooks, long tables and Parquet."""
