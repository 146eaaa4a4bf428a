"""`python -m graal_jax`."""

import sys

from graal_jax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
