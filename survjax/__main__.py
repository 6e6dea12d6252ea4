"""`python -m survjax`."""

from survjax.cli import main

raise SystemExit(main())
