"""What runs a search: the driver, compiled programs, devices and hosts, checkpoints and stored traces."""
