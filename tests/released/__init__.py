"""What commit 83d4185 wrote, and the script that made it write."""
