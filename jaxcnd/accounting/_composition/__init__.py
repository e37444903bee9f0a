"""A composition: its rounds, and the questions that it puts to the grid."""
