"""Files cross the link as tar archives. These pax headers make one a set of changes."""

# The path no longer exists.
GONE = "DISH.gone"
# The file changed, and was too large to keep. The value is its size.
LEFT_OUT = "DISH.left_out"
# The time of the last change, in nanoseconds: tar's own field is not that exact.
MTIME = "DISH.mtime"
