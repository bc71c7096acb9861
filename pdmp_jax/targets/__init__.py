"""What is sampled, flattened and put into the sampler's basis."""
