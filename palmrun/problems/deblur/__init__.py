"""What a real photo needs beyond RSTLS: better priors, an unknown kernel, and checks on both."""
