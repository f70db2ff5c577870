"""`python -m torchia`, which is also how `torchrun -m torchia` starts it."""

import sys

from torchia.cli import main

if __name__ == "__main__":
    sys.exit(main())
