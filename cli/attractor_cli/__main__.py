"""`python -m attractor_cli`, which is also how `accelerate launch -m` runs an evaluation."""

import sys

from .main import main

if __name__ == "__main__":
    sys.exit(main())
