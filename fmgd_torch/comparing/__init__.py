"""`compare`: what feeds a run, how a run trains, and what is recorded."""
