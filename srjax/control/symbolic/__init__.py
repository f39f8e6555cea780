"""Value functions and control laws as equations: proposed by the search, and chosen in closed loop."""
