"""`python -m ota` is the `ota` command."""

import sys

from ota.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
