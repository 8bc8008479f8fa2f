"""Estimates of the error in the cost, or in another goal, by dual-weighted residuals."""
