"""`python -m mfris_torch`."""

import sys

from mfris_torch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
