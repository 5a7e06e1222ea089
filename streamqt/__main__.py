"""`python -m streamqt` is the `streamqt` command."""

import sys

from streamqt.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
