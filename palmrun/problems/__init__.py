"""The optimisation problems, one package each.

Every package uses the same file names: `api.py` for the Python function, `settings.py` for the
`problem.*` keys, `model.py` for the objective and `task.py` for loading, solving and presenting,
with `solvers.py` and `figures.py` where needed. `powell` is the smallest complete example.
"""
