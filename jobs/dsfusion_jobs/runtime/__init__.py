"""What every job shares: the Spark session, settings, storage, the run folder and progress."""
