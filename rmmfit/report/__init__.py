"""Pictures, the HTML page, tables for publication, and field files. No mechanics."""
