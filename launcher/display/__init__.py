"""The texts and plot data that the terminal, the dashboard and the report share."""
