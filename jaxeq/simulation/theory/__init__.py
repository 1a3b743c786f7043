"""What theory says of a link: exact curves, bounds and limits."""
