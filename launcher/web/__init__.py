"""The monitor's HTTP side: the dashboard, its JSON API and /metrics. See docs/dashboard.md."""
