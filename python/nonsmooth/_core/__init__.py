"""What all the other packages use: checks, statuses, the methods and their state."""
