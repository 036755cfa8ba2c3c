"""Show which runs of a sweep are finished, running, waiting or failed, and why.

usage: hhqec status out=FOLDER

  out=          the sweep's folder, as given to submit, train or evaluate (default runs/sweep)
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("status", __doc__, sys.argv[1:])
