"""The search algorithms and the driver that runs them."""
