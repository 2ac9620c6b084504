"""The registries in which users name their own solvers, blocks and losses, and two helpers for error messages.

The *attractor* is the layers that a model iterates to a fixed point. A *solver* is a rule that chooses the next
iterate, a *block* is a class for the attractor's layers, and a *loss* is an extra term of the training loss. Each is an
*extension*.

A configuration stores only the name of an extension. So loading a model never runs a user's code: whoever wants the
extension imports the file that registers it. The registry of solvers is in `solver.py`, beside the built-in solvers.
"""

import difflib
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

Extension = TypeVar("Extension")


class Registry(dict[str, Any]):
    """A registry maps names to extensions of one kind. Looking up an unknown name raises a ValueError that helps.

    Args:
        kind: "solver", "block" or "loss". Error messages use this word.
        built_in: The entries that come with the package, whose names a user cannot take.
    """

    def __init__(self, kind: str, built_in: dict[str, Any]) -> None:
        super().__init__(built_in)
        self.kind = kind
        self.built_in = built_in

    def register(self, name: str) -> Callable[[Extension], Extension]:
        """Registers a function or a class under a name. Use it as a decorator, such as `@register_solver("mine")`.

        A solver is a function `(point, image, step)` that returns the next point, or a subclass of `Solver`.
        There `point` is the current guess y, and `image` is F(y), the attractor's output for it.
        A block is an `nn.Module` with `__init__(config, layer_idx)` and `forward(hidden, context)`.
        A loss is a function `(model, outputs, labels)` that returns one value for each token, or an `nn.Module` with
        `__init__(config)` and such a `forward`.

        Args:
            name: The name by which a configuration, a recipe or a flag then chooses the extension.

        Returns:
            A decorator that leaves the function or the class unchanged.

        Raises:
            ValueError: If the name is not a string, or is that of a built-in entry.
        """
        if not isinstance(name, str) or name in self.built_in:
            raise ValueError(f'Give the {self.kind} a name that is not ours, as in @register_{self.kind}("mine").')

        def add(extension: Extension) -> Extension:
            self[name] = extension
            return extension

        return add

    def module_classes(self, names: Iterable[str]) -> dict[str, Any]:
        """Picks out the extensions that are modules, and so can have weights.

        Args:
            names: The names to look at. One that is not registered is skipped, so that a model can load without it.

        Returns:
            The classes by name, in the order of `names`.
        """
        return {name: self[name] for name in names if hasattr(self.get(name), "state_dict")}

    def __missing__(self, name: str) -> Any:
        """Raises a ValueError that lists the known names. `dict` calls this for a name that is not registered."""
        choices = f" Choose from {', '.join(self)}." if self else ""
        raise ValueError(
            f"Unknown {self.kind} {name!r}.{choices} If it is your own, first import the file that calls "
            f"register_{self.kind}. Commands take that file as --extension."
        )


BLOCKS = Registry("block", {})
LOSSES = Registry("loss", {})


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """Suggests a correction for a misspelt name.

    Args:
        name: The name that was not recognized.
        known: The valid names.

    Returns:
        A sentence to append to an error message, with a space before it. It is empty if no valid name is close.
    """
    matches = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {matches[0]!r}?" if matches else ""


def missing_package_error(feature: str) -> ModuleNotFoundError:
    """Makes the error for a feature that needs the installed package.

    A saved model carries a copy of its code, and so runs without the package. That copy leaves out `runtime/`.

    Args:
        feature: What the user asked for, as the subject of the message.

    Returns:
        The error, for the caller to raise.
    """
    return ModuleNotFoundError(f"{feature} needs the package modeling-attractor. Install it, and load the model again.")
