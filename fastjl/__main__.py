import sys

from fastjl.cli import main

sys.exit(main())
