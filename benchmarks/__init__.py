"""Benchmarks. Run each as `python -m benchmarks.<name> --help` from the repository's root."""
