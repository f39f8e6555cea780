"""The linear models that every fit must match. They are fitted on the host, before anything compiles."""
