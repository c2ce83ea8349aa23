"""Results as files: CSV for spreadsheets, JSON for programs and one HTML page for people."""
