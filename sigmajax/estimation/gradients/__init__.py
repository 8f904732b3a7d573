"""The gradient of the log-likelihood, three ways, and a check of them."""
