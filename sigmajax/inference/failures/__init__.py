"""What an eager call says of a pass that failed, or that lost its digits."""
