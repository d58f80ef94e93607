import sys

from torchbm.cli.main import main

sys.exit(main())
