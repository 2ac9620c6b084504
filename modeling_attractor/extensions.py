"""A user's own solvers, blocks and losses, by the names that a configuration stores. Loading a model runs none of
their code: whoever wants it imports it.
"""

import difflib
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence to append to an error, or nothing if no name is close."""
    close = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def needs_package(feature: str) -> ModuleNotFoundError:
    """Returns the error for a feature whose code is in the installed package, and is not saved with a model."""
    return ModuleNotFoundError(f"{feature} needs the package modeling-attractor. Install it, and load the model again.")


class Registry:
    def __init__(self, kind: str, built_in: dict[str, Any]) -> None:
        self.kind, self.built_in, self._known = kind, built_in, dict(built_in)

    def register(self, name: str) -> Callable[[T], T]:
        """A decorator. The name is what a configuration, a recipe or a flag then takes."""
        if not isinstance(name, str) or name in self.built_in:
            raise ValueError(f'Give the {self.kind} a name that is not ours, as in @register_{self.kind}("mine").')

        def add(thing: T) -> T:
            self._known[name] = thing
            return thing

        return add

    def with_weights(self, names: Iterable[str]) -> dict[str, Any]:
        """Those that are modules. A name that is not registered has none, so that a model loads without it."""
        return {name: kind for name in names if hasattr(kind := self._known.get(name), "state_dict")}

    def __getitem__(self, name: str) -> Any:
        if name not in self._known:
            choices = f" Choose from {', '.join(self._known)}." if self._known else ""
            raise ValueError(
                f"Unknown {self.kind} {name!r}.{choices} If it is your own, first import the file that calls "
                f"register_{self.kind}. Commands take that file as --extension."
            )
        return self._known[name]


BLOCKS, LOSSES = Registry("block", {}), Registry("loss", {})
