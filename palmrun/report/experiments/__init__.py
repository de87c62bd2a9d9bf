"""What each experiment makes of its sweep: figures, tables, and verdicts on the paper's claims.

A claim's test states its threshold in the evidence. A file of `conf/experiment/` lists the jobs,
and names its analysis here: a function of the `Sweep` that adds to the report's `Content`.
"""
