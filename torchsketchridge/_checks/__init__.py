"""The checks on arguments: their values, containers, names and sizes."""
