"""``python -m bmaclust``."""

import sys

from bmaclust.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
