"""The tests of IEEE C37.118.1, as amended in 2014, for any phasor algorithm. Passing them is no certification."""
