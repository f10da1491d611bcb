"""``python -m semivary``."""

import sys

from semivary.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
