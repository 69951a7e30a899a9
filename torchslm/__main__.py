"""``python -m torchslm``."""

import sys

from torchslm.cli import main

if __name__ == "__main__":
    sys.exit(main())
