"""Jobs that are timed in pairs. Each runs in a new process, and returns what is to be said."""
