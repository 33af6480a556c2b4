"""What is worked out from a finished result, with no call to f."""
