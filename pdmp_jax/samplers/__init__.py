"""One short file a sampler: a law, a flow, rates, a bounce and a default kernel."""
