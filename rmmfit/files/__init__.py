"""Reading users' text files and writing results safely."""
