"""The system pytrees and their checks."""
