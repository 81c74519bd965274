"""The methods that neumatc-linalg is timed against."""
