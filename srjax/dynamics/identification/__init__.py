"""The fit by simulation error, as the host sees it: it lays out the data, starts the search, and chooses."""
