"""Steps, the optimizer, checkpoints and the run folder. It knows a task only by its interface."""
