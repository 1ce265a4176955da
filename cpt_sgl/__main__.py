import sys

from cpt_sgl.cli import main

sys.exit(main())
