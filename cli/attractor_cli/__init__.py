"""The `attractor` command: arguments in, one library call out."""
