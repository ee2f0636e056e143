"""What the experiments share: the command line, races, tuning, tables and figures."""
