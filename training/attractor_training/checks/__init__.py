"""These checks are what `attractor check` runs, to test on a user's own hardware what must hold on any.

Each check measures one figure, such as an error, and passes if the figure is within a limit. `suite.py` lists the
checks with their limits, and runs them. `numerics.py`, `training_runs.py` and `speed.py` do the measuring.
"""
