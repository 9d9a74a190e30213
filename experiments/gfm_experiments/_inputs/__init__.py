"""What users bring: configurations, scenario tables and recorded events; and the suites."""
