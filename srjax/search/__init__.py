"""The search algorithms, and the runtime that executes them."""
