"""Lists the packages of c2a046e and the flags of a command line, for the record of what its docs show."""

import argparse

PACKAGES = ("modeling_attractor", *(f"attractor_{part}" for part in ("data", "hub", "eval", "training", "cli")))


def flags(parser):
    for action in parser._actions:
        yield from action.option_strings
        if isinstance(action, argparse._SubParsersAction):
            yield from (f"{name} {flag}" for name, inner in action.choices.items() for flag in flags(inner))
