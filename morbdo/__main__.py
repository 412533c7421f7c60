"""``python -m morbdo``."""

import sys

from morbdo.cli import main

if __name__ == "__main__":
    sys.exit(main())
