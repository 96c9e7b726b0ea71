"""OpenDSS circuits. The script is vetted, run by the engine, and mirrored in pandapower's tables for the rig to
switch."""
