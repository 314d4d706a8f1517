"""The job that measures how ``match`` fares with fewer sources and with damaged arrays."""
