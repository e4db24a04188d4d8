"""Looking for good runs, whose scores let nodes be dropped."""
