"""DCLM's CORE suite."""

from attractor_data.old_names import moved_names

__getattr__ = moved_names(__name__)
