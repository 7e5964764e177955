"""``python -m twcm_jax`` is the ``twcm`` command."""

import sys

from twcm_jax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
