"""What a run leaves behind: tables that stream to disk, a summary, and the folder that holds them."""
