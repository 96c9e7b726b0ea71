"""DNP3 (IEEE 1815) outstations over TCP. py1815 keeps the protocol's state, and this package gives it the points."""
