"""The public constructors, one module per family. kinds.py lists them all."""
