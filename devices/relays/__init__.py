"""Protective relays. They read the grid through their own transformers, and act on it through breakers."""
