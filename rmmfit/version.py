"""The release and the format of the result files."""

VERSION = "0.7.0"
RESULT_FORMAT = 1
