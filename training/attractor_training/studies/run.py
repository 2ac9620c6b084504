from .runner import describe_study  # noqa: F401  # forward

# isort: split
from .runner import run_study  # noqa: F401  # forward
