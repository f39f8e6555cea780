"""Limits on model files and terms, far above real use. docs/file-formats.md lists them."""

FILE_BYTES = 16 * 2**20
JSON_NESTING = 32
NAMES = 10_000
NAME_CHARACTERS = 1_000
MODEL_NODES = 100_000
FEATURE_DEPTH = 150

TERM_CHARACTERS = 10_000
TERM_NODES = 2_000
TERM_NESTING = 50
