"""Looks old paths up in `modeling_attractor.common_old_names`, but only once one is asked for: that imports torch."""

import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_TABLE = "modeling_attractor.common_old_names"


def moved_names(old: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that has lost names to others."""

    def find(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(f"module {old!r} has no attribute {name!r}")
        return import_module(_TABLE).moved_name(old, name)

    return find


class _OldModules(MetaPathFinder):
    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return import_module(_TABLE).OldModules().find_spec(name, path) if name.startswith("attractor_") else None


sys.meta_path.append(_OldModules())
__getattr__ = moved_names(__name__)
