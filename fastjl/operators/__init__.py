"""`Operator`: validation, algebra, recipes and files."""
