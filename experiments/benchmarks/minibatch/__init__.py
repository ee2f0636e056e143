"""`osgm_adam` on networks, against tuned Adam."""
