"""Runs the `attractor` command as a module, which is the form that a launcher needs.

An example is `accelerate launch -m attractor_cli eval core MODEL`.
"""

import sys

from .main import main

if __name__ == "__main__":
    sys.exit(main())
