"""`attractor check`."""

from argparse import Namespace
from typing import Any

from .eval_commands import add_reporting
from .options import add_command, add_device, as_json, device


def add_commands(commands: Any) -> None:
    parser = add_command(commands, "check", _check, "test this library on your hardware, in about a minute")
    add_device(parser)
    add_reporting(parser, record=False)


def _line(check: dict[str, Any]) -> str:
    figure = "" if check["figure"] is None else f"{check['figure']:.3g}, at most {check['limit']:g}"
    return f"{check['name']:<20}{check['status']:<9}{figure}{check['detail']}"


def _check(arguments: Namespace) -> int:
    from transformers.utils.logging import disable_progress_bar

    from attractor_eval.processes import is_main_process
    from attractor_training.checks.report import machine, run_checks

    disable_progress_bar()
    chosen = device(arguments)
    found, checks, in_words = machine(chosen), [], is_main_process() and not arguments.json
    if in_words:
        versions = ", ".join(f"{name} {version}" for name, version in found["versions"].items())
        print(f"{found['processes']} process(es) on {found['device']}, {found['system']}\n{versions}\n")
    for check in run_checks(chosen):
        checks.append(check)
        if in_words:
            print(_line(check), flush=True)
    if is_main_process() and arguments.json:
        print(as_json(found | {"checks": checks}))
    return int(any(check["status"] == "failed" for check in checks))
