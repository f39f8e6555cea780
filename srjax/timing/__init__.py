"""The times of a table's rows: what they mean, and what they show of the sampling. No JAX is imported."""
