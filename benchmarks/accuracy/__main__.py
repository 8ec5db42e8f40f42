"""Runs the command."""

import sys

from benchmarks.accuracy.command import main

sys.exit(main())
