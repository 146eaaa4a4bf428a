"""`python -m graal_jax`."""

import sys

from graal_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
