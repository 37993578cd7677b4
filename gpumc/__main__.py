"""`python -m gpumc`."""

from gpumc.cli.main import main

raise SystemExit(main())
