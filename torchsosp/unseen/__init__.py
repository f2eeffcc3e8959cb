"""Whether constraints hold on data that training has not seen, and moves that make them."""
