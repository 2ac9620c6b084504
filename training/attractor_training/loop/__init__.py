"""Steps, the optimizer, checkpoints and the run folder. It knows a task only by its interface."""

from attractor_data.old_names import moved_names

__getattr__ = moved_names(__name__)
