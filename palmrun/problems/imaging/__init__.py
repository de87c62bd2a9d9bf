"""What the problems on images share."""
