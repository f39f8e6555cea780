"""What a state-space fit takes out of the data before the search, and puts back into the equations."""
