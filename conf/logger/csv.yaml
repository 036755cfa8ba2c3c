# Lightning's CSVLogger, under csv/ in the run's folder.
name: csv
