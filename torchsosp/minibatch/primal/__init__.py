"""The ways of moving the weights, behind one interface: `Step`."""
