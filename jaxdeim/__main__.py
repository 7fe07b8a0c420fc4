"""`python -m jaxdeim`."""

import sys

from jaxdeim.cli import main

if __name__ == "__main__":
    sys.exit(main())
