"""`compare`: each method's loader, how a run trains, and what is recorded and concluded."""
