"""Dynamic fits with no settings, beside an earlier release. docs/benchmarks-dynamics.md has the method."""
