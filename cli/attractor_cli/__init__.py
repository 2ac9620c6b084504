"""The `attractor` command. Each subcommand parses its arguments, calls the library, and prints the result.

`main` builds the parser from the `*_command` and `*_commands` modules, each of which has an `add_commands` function.
They share the flags in `arguments`, the loading of models and data in `loading`, and the printing in `output`.

No module here imports torch or transformers at its top, so that `--help` is quick. A command imports what it needs when
it runs.
"""

__all__: list[str] = []
