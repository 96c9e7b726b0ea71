"""Estimators that are not ours: the protocol that they follow, their host, and adapters for two peers."""

PEERS = {"pandapower": "harness.guests.pandapower_peer", "power_grid_model": "harness.guests.power_grid_model_peer"}
