"""Arrays that lie in files, or are computed on demand, and so are read a block at a time."""
