"""The evaluations of `osgm_lbfgs`, against L-BFGS-B's."""
