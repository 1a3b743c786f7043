"""S5: turning the decoder's LLRs into Gaussian priors, directly or by expectation propagation."""
