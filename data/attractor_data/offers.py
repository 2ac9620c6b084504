"""Lets a package offer names without importing them, so that `attractor --help` never waits for torch."""

from collections.abc import Callable
from importlib import import_module
from typing import Any

from . import old_names  # noqa: F401  (importing it is what makes the old paths work)


def lazily(package: str, homes: dict[str, str]) -> Callable[[str], Any]:
    """The package's `__getattr__`. `homes` gives each name's module. A name without one is a module itself."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        module = import_module(f"{package}.{homes[name] or name}")
        return getattr(module, name) if homes[name] else module

    return find
