"""The true grid. It comes from pandapower's power flow, never from the estimators' equations."""
