"""Defines `attractor convert`, which makes a Hugging Face model of a checkpoint, and `attractor push`, which uploads.

`push` publishes a saved model on the Hub. `convert` also reads the checkpoints of two other puzzle solvers: TRM, the
Tiny Recursive Model, and HRM, the Hierarchical Reasoning Model.
"""

import sys
from argparse import Namespace
from pathlib import Path

from attractor_hub.extensions import add_extension_argument

from .arguments import Subcommands, add_command


def add_commands(commands: Subcommands) -> None:
    """Adds `convert` and `push` to the subcommands of `attractor`."""
    summary = "Convert a checkpoint of the paper's authors, TRM or HRM, or join trained weights to their backbone."
    parser = add_command(commands, "convert", _convert, summary)
    parser.add_argument("source", help="Read this folder or Hub repository. A puzzle model may also be one file.")
    parser.add_argument("dir", help="Save the converted model in this new folder.")
    parser.add_argument("--tokenizer", metavar="NAME", help="Use this tokenizer.json, folder or Hub repository.")

    parser = add_command(commands, "push", _push, "Publish a saved model on the Hub.")
    parser.add_argument("dir", help="Publish the model in this folder.")
    parser.add_argument("repo_id", help="Publish to this repository, given as owner/name.")
    parser.add_argument("--private", action="store_true", help="Create the repository as a private one.")
    parser.add_argument(
        "--publish_vocabulary", action="store_true", help="Allow a public tokenizer that lists the words of your data."
    )
    parser.add_argument("--dry_run", action="store_true", help="Check and list the files, and upload nothing.")
    add_extension_argument(parser)


def _convert(arguments: Namespace) -> None:
    """Converts the checkpoint, and says where the model is."""
    from attractor_hub.convert import convert

    folder = convert(arguments.source, arguments.dir, arguments.tokenizer)
    print(f"Saved in {folder}")


def _push(arguments: Namespace) -> None:
    """Publishes the model, or with `--dry_run` lists the files that would be uploaded."""
    from attractor_hub.push import files_to_publish, push
    from attractor_hub.records import RESULTS, read_record

    # Training notes in its saved results if it diverged. That earns a warning, and does not stop the upload.
    divergence = read_record(Path(arguments.dir, RESULTS)).get("diverged")
    if divergence:
        print(f"The run in this folder diverged: {divergence}.", file=sys.stderr)
    options = {"private": arguments.private, "publish_vocabulary": arguments.publish_vocabulary}
    if not arguments.dry_run:
        url = push(arguments.dir, arguments.repo_id, **options)
        print(f"Published at {url}")
        return

    files = files_to_publish(arguments.dir, arguments.repo_id, **options)
    visibility = " (private)" if arguments.private else ""
    print(f"Would upload to {arguments.repo_id}{visibility}:")
    for name, content in sorted(files.items()):
        size = content.stat().st_size if isinstance(content, Path) else len(content)
        print(f"{size:>15,}  {name}")
