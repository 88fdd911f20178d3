"""What is computed once, before a run. Only `model` is imported by node processes."""
