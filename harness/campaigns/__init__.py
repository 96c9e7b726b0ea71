"""Many runs of one scenario: over seeds, swept keys and single losses, or in search of a margin."""
