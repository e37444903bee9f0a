"""What the tests share: arguments, precision, results, critical values and searches for a size."""
