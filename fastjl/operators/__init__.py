"""The operator contract and algebra, then one module per family."""
