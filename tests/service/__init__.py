"""A family left running: its cache, its limits, other threads and other processes."""
