"""What the terminal, the dashboard and the report share: wording, curves and graph layout."""
