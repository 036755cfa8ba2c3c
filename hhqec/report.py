"""Draw threshold plots from sinter CSV files, and write thresholds.csv and report.html.

Where rows differ in their rounds, also fit the error per round and Lambda, and write per_round.csv and lambda.csv.

usage: hhqec report stats=runs out=report

  stats=        a file or folder, or a list [A,B]; folders are searched recursively (default runs)
  out=          the folder to write (default report)
  count=        errors (default), or another count in the files, such as logical_x, logical_z or strict
  p_key= d_key= the metadata keys of the physical error rate and the distance, if they have unusual names
  where=        keep only some rows: [b=Z,d=3,d=5,decoder=pymatching]; also != < <= > >=
  ignore=       metadata keys that are no settings, such as [tag]; rows that differ only in them are summed
  per=          shot (default) or round; rounds_key= and observables= where the rows do not say
  max_plots=    refuse to draw more than this many (default 40)
  logger=       local (default) or wandb
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("report", __doc__, sys.argv[1:])
