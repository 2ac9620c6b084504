from .suite import describe_machine as machine  # noqa: F401  # forward
from .suite import run_checks  # noqa: F401  # forward
