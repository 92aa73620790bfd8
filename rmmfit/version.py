"""The release and the format of the result files."""

VERSION = "0.8.2"
RESULT_FORMAT = 1
