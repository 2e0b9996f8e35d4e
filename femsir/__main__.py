"""``python -m femsir``."""

import sys

from femsir.cli import main

sys.exit(main())
