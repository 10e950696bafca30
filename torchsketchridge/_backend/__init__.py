"""Products, factorisations, memory and collectives, tuned by device. Nothing here knows about ridge regression."""
