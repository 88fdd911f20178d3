"""The `dsst` command. Nothing in this package is a public Python interface."""
