"""Studies on disk, and the runs that change them."""
