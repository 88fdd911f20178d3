"""The simulated adversary at a captured node. docs/captures.md describes what it does."""
