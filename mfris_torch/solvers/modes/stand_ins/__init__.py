"""What scouting raises in place of an objective that it does not know, and how well it fits."""
