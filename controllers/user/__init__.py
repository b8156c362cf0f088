"""Loading, checking and running users' own controllers."""
