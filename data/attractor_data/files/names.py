# ruff: noqa: I001
from .hub_names import is_hub_id  # noqa: F401  # forward
from .hub_names import public_name  # noqa: F401  # forward
from .hub_names import split_revision as without_revision  # noqa: F401  # forward
