from .catalog import STUDIES  # noqa: F401  # forward
