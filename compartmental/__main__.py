import sys

from compartmental.cli import main

sys.exit(main())
