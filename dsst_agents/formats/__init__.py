"""Tables, matrices, graphs and YAML, from bytes to arrays. Nothing here knows of scenarios."""
