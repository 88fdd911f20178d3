"""`dsst report`: recordings as one HTML file, and its figures as files. See docs/reports.md."""
