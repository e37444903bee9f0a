"""Special functions, roots, loops, pmfs and random bits, none of which knows about privacy."""
