"""`python -m pymor_fta` is the command `pymor-fta`."""

import sys

from pymor_fta.cli import main

if __name__ == '__main__':
    sys.exit(main())
