"""What a generation asks of a GPU, counted without one, and the time of real fits for those who have one."""
