"""What one step does, once it holds its lease."""
