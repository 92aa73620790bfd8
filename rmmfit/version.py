"""The release and the format of the result files."""

VERSION = "0.6.0"
RESULT_FORMAT = 1
