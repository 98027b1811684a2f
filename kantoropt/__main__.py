"""`python -m kantoropt`."""

import sys

from kantoropt.cli import main

if __name__ == "__main__":
    sys.exit(main())
