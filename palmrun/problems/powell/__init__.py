"""Powell's function, on which exact block coordinate descent cycles.

This is the smallest complete problem, and the one to copy when adding another:

- `settings.py` declares the `problem.*` keys, whose defaults are in `conf/problem/powell.yaml`.
- `model.py` defines the objective, one block at a time.
- `task.py` loads the data, builds the iteration, and scores and presents the result.
- `api.py` is the Python function, which runs the same task as the command line.

The task is registered in `PROBLEMS` in `palmrun/tasks/registry.py`, and the function is exported
in `palmrun/__init__.pyi`.
"""
