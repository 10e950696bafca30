"""The solver that factorises a Gram matrix, or X itself."""
