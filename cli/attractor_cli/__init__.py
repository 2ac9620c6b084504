"""The `attractor` command: arguments in, one library call out."""

__all__: list[str] = []  # it is used as a command
