"""These modules check the arguments' values, containers, names and sizes."""
