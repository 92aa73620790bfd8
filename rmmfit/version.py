"""The release and the format of the result files."""

VERSION = "0.8.3"
RESULT_FORMAT = 1
