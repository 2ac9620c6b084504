"""Brings a run that an earlier release began up to date."""

READER_VERSION = 4  # Raise it when a run would get other documents, or get them in another order.
