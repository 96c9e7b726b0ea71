"""Builds the parts of a rig from their sections. Each problem is gathered under its key, so that all are told at
once."""
