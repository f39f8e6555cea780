"""The fitted model: simplification, storage and exports."""
