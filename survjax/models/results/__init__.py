"""What the results of all families offer, written once on the contracts."""
