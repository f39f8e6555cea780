"""Dynamic models whose form the user gives."""
