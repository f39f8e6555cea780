"""Model predictive control: sampled plans find the way, and Gauss-Newton steps make it exact."""
