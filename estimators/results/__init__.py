"""An estimate, and the tables and notes that it builds on first use."""
