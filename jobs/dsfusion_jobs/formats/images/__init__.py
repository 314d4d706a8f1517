"""Images and stacks of arrays, with their labels."""
