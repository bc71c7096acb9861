"""From linear constraints to a full-dimensional, well-rounded body. It is all NumPy, in float64."""
