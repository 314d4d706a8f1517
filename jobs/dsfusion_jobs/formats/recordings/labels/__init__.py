"""A recording's labels: events, blocks and sleep stages, from the files that hold them."""
