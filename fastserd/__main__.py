"""`python -m fastserd`."""

import sys

from fastserd.cli import main

if __name__ == "__main__":
    sys.exit(main())
