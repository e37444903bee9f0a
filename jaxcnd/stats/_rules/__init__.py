"""Private tests as rules: the chance of rejecting at each point of a finite sample space."""
