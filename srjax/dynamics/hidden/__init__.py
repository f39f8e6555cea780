"""States that no sensor shows: finding their equations, and estimating them."""
