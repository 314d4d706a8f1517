"""Real HDFS and YARN daemons and an S3 server, for trials on one machine. See scripts/hadoop.py."""
