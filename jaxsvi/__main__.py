"""`python -m jaxsvi`, the same as the `jaxsvi` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
