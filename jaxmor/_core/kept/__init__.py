"""Modes that do not decay: found, set aside, and kept exactly."""
