"""What every fit shares: inputs, checks, batching, the weighted step and the result."""
