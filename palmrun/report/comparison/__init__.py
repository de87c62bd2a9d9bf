"""The comparison of a sweep's methods, paired by instance and computed from the saved traces."""
