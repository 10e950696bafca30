"""Dense linear algebra, tuned by device. Nothing here knows about ridge regression."""
