"""Plans a run and gets its episodes, here or on a cluster."""
