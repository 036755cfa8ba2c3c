"""Draw threshold plots from sinter CSV files, and write thresholds.csv and report.html.

usage: hhqec report stats=runs out=report

  stats=        a file or folder, or a list [A,B]; folders are searched recursively (default runs)
  out=          the folder to write (default report)
  count=        errors (default), or another count in the files, such as logical_x, logical_z or strict
  p_key= d_key= the metadata keys of the physical error rate and the distance (default p and d)
  logger=       local (default) or wandb
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("report", __doc__, sys.argv[1:])
