"""Files that other tools write. Nothing here ever loads a pickle."""
