"""Finding reliable designs: shifts, the searches and the cycle that joins them."""
