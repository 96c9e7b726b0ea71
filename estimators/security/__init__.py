"""Whether a state of the grid is within its limits, and stays so after any one outage."""
