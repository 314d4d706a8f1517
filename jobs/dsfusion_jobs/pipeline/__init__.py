"""Several jobs in one Spark session, each run only when its settings or inputs have changed."""
