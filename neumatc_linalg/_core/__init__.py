"""Types, costs, argument checks and the report: what every layer shares."""
