"""Show how an input will be read, without running a job.

``kinds`` tells what the input is, ``accounts`` asks its reader, and ``command`` prints the answer.
"""
