"""``python -m bmaclust``."""

import sys

from bmaclust.api.cli import main

if __name__ == "__main__":
    sys.exit(main())
