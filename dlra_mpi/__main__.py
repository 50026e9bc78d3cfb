"""Run the `dlra` command line as `python -m dlra_mpi`."""

import sys

from .cli.main import main

sys.exit(main())
