"""Readers of tables, matrices, graphs and YAML. They know nothing of scenarios."""
