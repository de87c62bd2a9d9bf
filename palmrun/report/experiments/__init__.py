"""The analyses of the shipped experiments: figures, tables, and verdicts on the papers' claims.

A file in `conf/experiment/` lists the jobs and names its analysis, which is a function here that
takes the `Sweep` and adds to the report's `Content`. Those module and function names are released
config values. Each claim's evidence states the threshold that its test uses.
"""
