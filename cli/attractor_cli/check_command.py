"""Defines `attractor check`, which tests the library on the user's hardware and prints a line for each check."""

from argparse import Namespace
from typing import Any

from .arguments import Subcommands, add_command, add_device, add_json
from .loading import prepare_device
from .output import format_json


def add_commands(commands: Subcommands) -> None:
    """Adds `check` to the subcommands of `attractor`."""
    parser = add_command(commands, "check", _check, "Test this library on your hardware, in about a minute.")
    add_device(parser)
    add_json(parser)


def _check(arguments: Namespace) -> int:
    """Runs the checks, prints each one as it ends, and returns 1 if any failed.

    Under `accelerate launch`, every process runs the checks and only the first prints.
    """
    from transformers.utils.logging import disable_progress_bar

    from attractor_eval.processes import is_main_process
    from attractor_training.checks.suite import describe_machine, run_checks

    disable_progress_bar()
    device = prepare_device(arguments)
    machine_facts = describe_machine(device)
    prints_text = is_main_process() and not arguments.json
    if prints_text:
        print(_format_machine(machine_facts))

    checks = []
    for check in run_checks(device):
        checks.append(check)
        if prints_text:
            print(_format_check(check), flush=True)
    if is_main_process() and arguments.json:
        print(format_json(machine_facts | {"checks": checks}))
    return 1 if any(check["status"] == "failed" for check in checks) else 0


def _format_machine(facts: dict[str, Any]) -> str:
    """Returns the heading, which names the hardware and the libraries' versions."""
    versions = ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    return f"{facts['processes']} process(es) on {facts['device']}, {facts['system']}\n{versions}\n"


def _format_check(check: dict[str, Any]) -> str:
    """Returns a check's line: its name, its status, and what it measured beside the limit.

    `figure` is the number that the check measured, or None if it measured nothing. `limit` is the most that it may be.
    """
    measurement = "" if check["figure"] is None else f"{check['figure']:.3g}, at most {check['limit']:g}"
    return f"{check['name']:<20}{check['status']:<9}{measurement}{check['detail']}"
