"""Works out what a table's rows mean: times, signals, labels and episodes."""
